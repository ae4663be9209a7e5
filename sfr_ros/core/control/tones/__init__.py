"""Cancelling steady tones at the targets."""
