"""A name under which a part of allen_cahn.py was released."""

from .allen_cahn import allen_cahn_3d  # noqa: F401
