"""From a recording of the noise to a noise controller and its forecast."""
