"""Serialised ROS messages, and the bags that hold them."""
