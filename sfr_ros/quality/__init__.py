"""How good the estimate is, and what would improve it."""
