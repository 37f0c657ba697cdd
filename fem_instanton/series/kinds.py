"""The kinds of state at which a leg starts or ends. A result keeps only their names."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """`label` marks the top of a climb in pictures, and `noun` names it in text."""

    label: str
    noun: str
    invariant: bool = True  # unlike an event, beyond which no descent follows
    rests: bool = False
    repeats: bool = False

    @property
    def settles(self) -> bool:
        return self.rests or self.repeats


KINDS = {
    "steady state": Kind("steady state", "steady state", rests=True),
    "saddle": Kind("saddle", "saddle", rests=True),
    "cycle": Kind("cycle", "cycle", repeats=True),
    "travelling wave": Kind("travelling wave", "travelling wave", repeats=True),
    "restless": Kind("end of climb", "restless edge"),  # as the climb ends well beyond it
    "event": Kind("event", "event", invariant=False),
}
