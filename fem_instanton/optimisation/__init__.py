"""Minimising the cost on one mesh: coordinates, TAO and the strategy around it."""
