"""A name under which a part of gierer_meinhardt.py was released."""

from .gierer_meinhardt import gierer_meinhardt_2d  # noqa: F401
