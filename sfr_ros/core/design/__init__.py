"""From a problem to a filter."""
