"""Transitions between the periodic orbits of a forced model."""
