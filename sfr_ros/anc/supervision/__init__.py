"""What may play, and when to design again. The nodes feed it, and it imports no ROS."""
