"""The numbers that steer the runs of a forced model. Distances are in the fields' scales."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForcedOptions:
    # The forcing and the time step.
    samples: int = 512  # times in a period at which the forcing is read; a briefer pulse is missed
    repeats: float = 1e-4  # of its range: the mismatch of a period that is given to five digits
    sampled: float = 0.03  # of its mean size: what the chords between steps may miss of it
    segment: int = 16  # steps of one call of the loop, and the fewest in a period
    most_steps: int = 1 << 15  # in a period, beyond which a path would not fit into memory
    window: int = 8  # steps in which two step sizes are compared, after
    transient: int = 3  # so many, in which the scheme damps what is too quick to matter
    accuracy: float = 0.02  # of the motion in a window: a run need only end in the right basin
    still: float = 0.05  # a window that moves less is held to the accuracy of one that moves so far
    step_folds: float = 0.35  # the most e-folds of the slowest decay in a step
    implicit_cost: int = 8  # of a step, in linearly implicit ones

    # Where runs end.
    patience: int = 4096  # segments, or
    periods: int = 128  # so many periods if that is more, after which a run does not settle
    escape: float = 1e6  # a run that gets so far will not come back
    caught: float = 3e-3  # so near an orbit, the linear dynamics hold,
    caught_share: float = 0.05  # unless the run began nearly as near, and so may be beyond an edge
    least_caught: float = 1e-7  # ten times the tolerance to which an orbit is known
    near_known: float = 0.1  # a run so near a known attractor will most likely end there
    resting: float = 1e-2  # a run that moves less in its second half is worth Newton's method
    returns: int = 25  # to one phase, which show a subharmonic of an order up to 12
    closure: float = 1e-3  # of the gap after one period: chaos never keeps so near a cycle

    # Shooting.
    tolerance: float = 1e-8  # of the gaps between the pieces, well above that of the stages
    stage_tolerance: float = 1e-11
    piece_folds: float = 2  # e-folds of an unstable orbit in one piece, over which it stays linear
    newton_steps: int = 12  # from a run's state, a handful suffice
    dampings: tuple[float, ...] = (1, 1 / 2, 1 / 8)  # of a Newton step, to try in turn
    krylov_tolerance: float = 1e-3  # so that a step gains three digits
    krylov_steps: int = 60  # beyond one for each piece: the modes that outlast a period
    reach: float = 0.3  # within which Newton's result is the orbit that was meant

    # Floquet exponents.
    exponents: int = 3  # the unstable or a neutral one, a droplet's drift, and a stable one
    first_segments: int = 8  # of the first estimate; each further one takes twice as many
    folds: float = 3  # e-folds of the leading exponent that an estimate must span
    settled: float = 0.05  # of it: the change between two estimates that is left
    neutral: float = 1e-2  # e-folds in an estimate's time: fewer are a conserved quantity's

    # Edge tracking.
    rounds: int = 30  # of bisecting and running, after which an edge is taken not to repeat,
    turns: int = 4  # once they span so many periods too
    probes: int = 16  # random noises, which show where the noise stirs the state most


OPTIONS = ForcedOptions()
