"""Choosing where the microphones and the loudspeakers go, among the places that are allowed."""
