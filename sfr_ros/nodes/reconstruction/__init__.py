"""The ``reconstruction`` node, and the parts that only it uses."""
