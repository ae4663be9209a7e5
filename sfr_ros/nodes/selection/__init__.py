"""The ``selection`` node, and the parts that only it uses."""
