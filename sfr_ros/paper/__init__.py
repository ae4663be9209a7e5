"""The paper's experiments, and the loaders of its data sets."""
