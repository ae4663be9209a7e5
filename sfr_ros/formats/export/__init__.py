"""Filters for other programs and processors."""
