"""Cancelling broadband noise at the targets, with one causal filter."""
