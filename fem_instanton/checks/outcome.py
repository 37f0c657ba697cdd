"""What a check found."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """The claim that was checked, whether it holds, and the figures that say so."""

    name: str
    passed: bool
    detail: str = ""


def passed(checks: Sequence[Check]) -> tuple[str, ...]:
    """The names of those that passed wherever they were made."""
    failed = {check.name for check in checks if not check.passed}
    return tuple(dict.fromkeys(check.name for check in checks if check.name not in failed))


def failure(checks: Iterable[Check]) -> str:
    """Which of some checks failed, in words."""
    failed = (f"It failed the check that {c.name}: {c.detail}." for c in checks if not c.passed)
    return " ".join(["There is no valid answer.", *failed])
