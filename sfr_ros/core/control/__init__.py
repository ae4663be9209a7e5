"""Making the targets quieter with loudspeakers."""
