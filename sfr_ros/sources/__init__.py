"""Where blocks of audio come from. Imports no ROS."""
