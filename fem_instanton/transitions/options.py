"""The numbers that steer the search for mechanisms."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ExitOptions:
    attractors: int = 40  # the most to pass through, as a washboard has no end
    later_rounds: int = 12  # of edge tracking from any but the straight way, as most lead nowhere
    wave_rounds: int = 3  # beside a travelling wave, whose edge travels too and never settles
    generations: int = 3  # of edges that show up only where a climb leaves the basin early
    milestones: int = 6  # states along a climb at which that is looked for,
    clear: float = 0.1  # if they are this share of its way from the edge, and so on one side
    hopeless: float = 1.7  # times the cheapest action: more than the rest of the rounds can gain
    hopeless_if_short: float = 10  # the same for an iterate whose horizon is too short
    slow_part: float = 0.45  # of the way home: a shorter climb has its slow part yet to come
    same_traits: float = 3e-3  # mirror images differ by so much on a mesh that has no mirror
    flat: float = 1e-3  # a spread that stands for none, so that rounding is not compared
    beside: float = 1e-2  # of the fields' scales: a state next to a saddle, on one side of it
    rival: float = 1.1  # times the cheapest action: a finer mesh may yet prefer such a climb
    followed: float = 3  # the same for another value of a parameter, which changes far more
    alike: float = 0.05  # in action: a coarser mesh so near also tells minima from saddles
    home_reach: float = 0.2  # within which an attractor is the same one on another mesh
    saddle_reach: float = 0.3  # and a saddle, which is sharper
    correction: float = 0.1  # of the action: a first-order estimate of more is not to be trusted
    residual: float = 0.2  # its square, over the tolerance: what a cut-short round may leave


@dataclass(frozen=True)
class SeedOptions:
    detours: tuple[float, ...] = (0.3, 0.6, 1.2)  # of the straight way's length, to either side
    spots: int = 4  # droplets: one for each corner of a rectangle
    apart: float = 0.3  # of the domain's diagonal: nearer droplets would find the same edge
    radii: tuple[float, ...] = (
        1 / 16,
        1 / 8,
        1 / 4,
        1 / 2,
        1,
    )  # of it, to bracket the critical one
    calming_levels: int = 3  # above a run's first step: half the relaxation time, at most
    calming_steps: int = 4  # which leave little of a wave that is ten times quicker
    rim: float = 4  # a droplet's radius over the width of its rim, which the mesh must resolve


@dataclass(frozen=True)
class EventOptions:
    folds: float = 4  # relaxation times in the first horizon, after which little is left to gain
    steps: float = 4  # in a relaxation time, on the first grid
    moving_steps: float = 16  # the same for an attractor that moves, and so has quicker rates
    history: float = 40  # relaxation times for which a wave is watched, to see how near it comes
    milestones: int = 8  # states along the path that are tried for lying in another basin
    segments: int = 12  # of a run from the event, which show the linear scheme's longest step
    fields: int = 6  # the most whose means are pushed, in search of other branches
    alike: float = 0.5  # the cosine between two noises that lead to the same branch
    weakest: float = 0.5  # the first strength of such a push, against the first branch's noise
    strongest: float = 2  # a branch that needs more is far dearer
    trials: int = 8  # of its strength, by doubling and then by bisection
    near: float = 0.3  # of the noise-free miss: a push that gets so near is worth a minimisation
    same: float = 1.01  # times the cheapest action: such a branch is the same, or its image


@dataclass(frozen=True)
class UnsteadyOptions:
    history: float = 8  # times the way home, for which a wave's past is kept
    horizon: float = 2  # the same for the first horizon, which must span the way up and over
    beyond: float = 0.4  # of the way from the edge to the goal: no path gets so far and falls back
    latest_edge: float = 0.9  # of the way from home, so that some of it is left
    tail_folds: float = 1.5  # e-folds of the edge that a round adds to the tail,
    tail_share: float = 1 / 3  # or at most this share of the way home
    first_tail: int = 2  # such additions at once, as one leaves room for a fake
    tails: int = 8  # rounds, whose e-folds amplify a fake beyond any tolerance
    overshoot: float = 1 / 4  # of the tolerance: a climb that can spare more needs a longer tail
    least_overshoot: float = 1 / 16  # the same, from which the estimate of that error doubles
    spent: float = 0.999  # of the action, after which a path is on the edge
    weaker: float = 0.9  # times its noise: that is surely inside
    rounds: int = 2  # of edge tracking between the two, which gives a state and a rate


EXITS, SEEDS, EVENTS, UNSTEADY = ExitOptions(), SeedOptions(), EventOptions(), UnsteadyOptions()
