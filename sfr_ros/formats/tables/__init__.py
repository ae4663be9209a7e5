"""The one reader of text tables: for positions, samples, head movement and gains."""
