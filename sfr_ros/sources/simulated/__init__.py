"""Simulated fields, rooms and loudspeakers, whose true pressure is known."""
