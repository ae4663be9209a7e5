"""The one check of the channels, and the wording of its findings."""
