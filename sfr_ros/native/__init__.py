"""The C that runs a broadband controller in the audio callback, and Python's handle on it."""
