"""The ``mic_array`` node, and the parts that only it uses."""
