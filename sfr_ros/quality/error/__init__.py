"""The expected error of a filter on the sound that it hears."""
