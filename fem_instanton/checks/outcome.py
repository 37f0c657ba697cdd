"""What a check found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """The claim that was checked, whether it holds, and the figures that say so."""

    name: str
    passed: bool
    detail: str = ""
