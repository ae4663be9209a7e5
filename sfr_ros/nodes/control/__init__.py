"""The ``control`` node, and the parts that only it uses."""
