"""Noise-free runs of a model whose forcing has a period."""
