"""From a recording of the noise to a broadband controller and its forecast."""
