"""Cancelling steady tones, with its own guard."""
