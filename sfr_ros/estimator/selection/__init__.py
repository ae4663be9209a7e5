"""The paper's selection of the K samples that a filter with a budget uses."""
