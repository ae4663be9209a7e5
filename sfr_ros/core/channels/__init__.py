"""The one check of an array's channels, which the nodes and every command share."""
