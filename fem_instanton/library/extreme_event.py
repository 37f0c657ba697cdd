"""A name under which a part of events.py was released."""

from .events import estimate, extreme_event  # noqa: F401
