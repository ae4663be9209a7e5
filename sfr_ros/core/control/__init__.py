"""Cancelling tones at the targets."""
