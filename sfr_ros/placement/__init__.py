"""Choosing the places of the microphones."""
