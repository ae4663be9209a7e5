"""What sound is like: how it travels, and how it is correlated between points."""
