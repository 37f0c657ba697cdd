"""A name under which a part of events.py was released."""

from .events import hot_boundary  # noqa: F401
