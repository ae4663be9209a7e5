"""A live stream of frames: its continuity, its resampling, and the filter that runs on it."""
