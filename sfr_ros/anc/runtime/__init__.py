"""The noise controller as it runs: the C, and Python's handle on it."""
