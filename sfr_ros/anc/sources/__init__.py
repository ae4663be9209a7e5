"""Sources that run a broadband controller between their inputs and their outputs."""
