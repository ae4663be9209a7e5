"""Files and message layouts. Imports no ROS."""
