"""The versioned files that this package writes."""
