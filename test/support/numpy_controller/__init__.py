"""The running controller in plain NumPy, as a reference that the C is held against."""
