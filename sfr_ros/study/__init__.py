"""The paper's baselines, experiments and figures."""
