"""The ways in which ``sfr paths`` comes by the loudspeakers' responses."""
