"""The ``sfr`` command, one module a subcommand."""
