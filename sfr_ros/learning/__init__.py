"""Filters that are fitted to a recording: a learned scene, adaptation, and training."""
