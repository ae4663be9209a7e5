"""The picture of each command."""
