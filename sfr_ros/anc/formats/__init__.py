"""A controller's file, and its C header."""
