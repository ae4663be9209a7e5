"""Positions from files and text."""
