"""Meshes, periodicity, named regions and mesh files."""
