"""The numbers that steer the computation of a rate."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ImageOptions:
    alike: float = 0.02  # of the way to the saddle: what interpolation may move a state by
    flipped_fields: int = 6  # up to so many, all 2ⁿ choices of signs are tried
    permuted_fields: int = 4  # and all n! orders; beyond that, those of a ring


@dataclass(frozen=True)
class SaddleOptions:
    modes: int = 8  # enough for the unstable one, those of symmetries, and a stable one
    tolerance: float = 1e-9  # of Newton's method, well under that of the check,
    tighter: float = 1e-12  # and for a state that has failed it
    other_mesh: float = 0.3  # of the fields' scales, within which a state is the same one there
    rounding: float = 100  # times the rate that is zero to rounding: a conserved quantity's
    along_orbit: float = 0.9  # a mode with so much of its length along an orbit is a symmetry's
    pinned: float = 0.05  # of the slowest true rate: a mesh that pins harder is too coarse
    soft: float = 1e-2  # of the other rates: a mode so slow at one end may be a bifurcation's
    agreement: float = 0.1  # of the action: what lumping the noise may change on a coarse mesh


@dataclass(frozen=True)
class PathOptions:
    first_tolerance: float = 2e-3  # of the action, as in `transition`
    action_share: float = 0.015  # of the factor's tolerance, which goes with the action's root
    penalty: float = 200  # times the action over the way squared, which leaves a miss of 1 %
    tails: float = 3  # relaxation times added at each end, as a prefactor settles later in T
    tail_step: float = 0.25  # of a relaxation time, on a graded grid
    longest_tail: float = 2  # times T: beyond that the guess is no longer close
    slow_approach: float = 1 / 3  # of the unstable rate: a slower approach needs no noise
    silent: float = 1e-9  # the share of the action that is left out at the end
    optimal: float = 0.99  # the cosine between the noise and the unstable coordinate's gradient
    retry: float = 0.1  # of the action's tolerance, for a path that is not so optimal
    marks: tuple[float, ...] = (0, 0.2, 0.5, 0.8)  # of the action: states that tell paths apart
    flat: float = 0.1  # the most curvature that the mesh may give to a symmetry's direction
    halvings: int = 3  # of the step for the action, which then has 1/64 of its first error
    remainder: float = (
        1 / 4
    )  # of Richardson's correction or the optimiser's tolerance: what is left
    factor_per_action: float = 3  # the factor's relative error from the steps, over the action's
    eigenvalues: tuple[int, int] = (64, 8)  # the most and the fewest; probes take the rest
    large: float = 0.1  # an eigenvalue whose vector would add more scatter than gain to the probes
    probes: tuple[int, ...] = (6, 6, 4, 4)  # on each of the grids with ever finer steps
    responses: int = 16  # random noises that show how the gains of finer steps fall
    resolved: float = 4  # steps in the fastest time, from which they halve
    effort: int = 4  # times the probes at a second attempt, which halves their error
    refining_effort: int = 16  # the same where the user has asked for a mean time that good


@dataclass(frozen=True)
class DeterminantOptions:
    zero: float = 0.01  # a curvature at about which a mesh pins a symmetry's zero mode
    field_probes: int = 16  # the fewest, whose scatter gives their error to about 20 %
    paired_eigenvalues: int = 8  # which take the large ones from the probes of a mesh's change
    sde_probes: int = 128  # which cost an SDE next to nothing
    eigenvalue_share: float = 0.01  # of the tolerance, for the errors of all eigenvalues together
    restarts: int = 200  # of SLEPc, which needs a few unless it has stalled
    doublings: int = 3  # of the number of eigenvalues at a time, as their decay is a guess
    short_step: float = 1e-6  # of the fastest time, in which the drift does nothing
    push: float = 1e-3  # of the path's noise: small enough to be of second order alone


@dataclass(frozen=True)
class BalanceOptions:
    tests: int = 8  # smooth functions, or for an SDE as many as it has variables
    fitted_fields: int = 24  # the most among which an antisymmetric coupling is fitted
    defect: float = 1e-7  # of the terms: an asymmetry that is rounding
    newton_steps: int = 20  # from another mesh's state, a handful suffice
    newton_tolerance: float = 1e-7  # of the fields' scales, which leaves its square
    quadrature: float = 1e-9  # of the action
    accuracy: float = 1e-6  # of the action and the factor: what rounding leaves
    border: float = 1e-8  # the size of a dense row, so that it is the last to be a pivot
    beside: float = 1e-3  # the shift for inverse iteration, relative to the eigenvalue
    inverse_steps: int = 30  # which leave nothing of a mode that is twice as far from the shift


@dataclass(frozen=True)
class NetworkOptions:
    rival: float = 1.5  # times a leg's action: a dearer way adds nothing where the formula holds
    likely: float = 1.1  # times a leg's action: a way that must be counted or reported
    field_sides: int = 4  # the most attractors beside the route, each of which costs a search
    sde_sides: int = 16  # the same where searches are cheap
    reach: float = 0.05  # of the fields' scales, from a state that the search has found at rest


@dataclass(frozen=True)
class MeshOptions:
    exact_unknowns: int = 40_000  # on a finer mesh, where a factorisation then takes seconds
    path_unknowns: int = 6_000  # and where a path and its probes take minutes
    fewest_unknowns: int = 150  # of a coarser mesh that stands in, below which little is saved
    exact_refinements: int = 6  # after which rounding outgrows the mesh's error
    path_refinements: int = 2  # as each costs some four times the last
    exact_meshes: int = 4  # which are cheap, and show the order of convergence twice
    probe_share: float = 1 / 3  # of the tolerance, as extrapolation multiplies an error by √5
    remainder: float = 1 / 2  # of a correction of known order, or of its change: what is left
    least: float = 1e-3  # error of a limit, unless less is asked for: two can agree by chance
    contraction: float = 0.75  # between the ratios 1/2 of first order and 1 of a divergence
    loosest: float = 0.2  # the tolerance for a rate that hardly matters to the mean time


IMAGES, SADDLES, PATHS, BALANCE = ImageOptions(), SaddleOptions(), PathOptions(), BalanceOptions()
DETERMINANTS, NETWORK, MESHES = DeterminantOptions(), NetworkOptions(), MeshOptions()
CONFIDENCE = 0.95  # of the error from random probes
