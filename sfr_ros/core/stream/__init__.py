"""A finished filter, and running it over a stream of blocks."""
