"""Sources that run a noise controller between their inputs and their outputs."""
