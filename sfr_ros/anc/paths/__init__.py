"""Measuring and checking the loudspeakers' secondary and feedback paths."""
