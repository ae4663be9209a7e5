"""The rig: its settings and its file."""
