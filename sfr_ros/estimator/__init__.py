"""The paper's estimator: from a geometry to a causal LMMSE filter."""
