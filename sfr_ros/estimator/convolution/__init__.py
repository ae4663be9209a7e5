"""Applying a multichannel FIR filter, a block at a time."""
