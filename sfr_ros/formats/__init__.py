"""Files and serialised messages."""
