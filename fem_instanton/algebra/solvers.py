"""The step's matrix, and the choice of a linear solver for it."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import InputError
from ..runtime.options import Options, any_given, petsc_defaults
from .blocks import Blocks
from .direct import FAMILIES, factorise_directly, has_mumps, require_accuracy, set_up
from .discretisation import Discretisation
from .inverse import approximate_inverse
from .saddle import DIRECT, split_fields

# The ratio of W's diagonal to that of M/dt: below the first, Jacobi needs some 20 iterations,
# and above the second, multigrid is quicker.
_MILD, _STIFF = 20, 200
# PETSc takes any pivot under 2e-14 for zero, which a mesh in metres can be full of.
_ANY_PIVOT: Options = {f"{inner}pc_factor_zeropivot": 0 for inner in ("", "redundant_", "sub_")}
# The most unknowns to factorise, by the mesh's dimension. docs/performance.md has the reasons.
_LIMITS = {
    "mild": {1: np.inf, 2: 80_000, 3: 4_000},
    "stiff": {1: np.inf, 2: 1_000_000, 3: 300_000},
    "once": {1: np.inf, 2: 2_000, 3: 500},
}
REPEATED = {1: 20_000, 2: 20_000, 3: 4_000}  # unknowns, whose factors each rank can hold many of


def decouple(
    discrete: Discretisation, matrix: PETSc.Mat, dt: float, negligible: float, about: np.ndarray
) -> PETSc.Mat:
    """Drop the blocks of M/dt − γA between two fields that act at under the rate `negligible`.

    A block is weighed by the fields' sizes in the state `about`, so that their units drop out.
    """
    if discrete.count == 1:
        return matrix
    blocks, sizes = Blocks(discrete, matrix), discrete.sizes(about)
    strength, unknown = blocks.strength, np.outer(sizes, sizes) == 0
    if discrete.model.forms.mass is not None:  # against which `negligible` is no rate
        return blocks.only(strength > 0)
    strong = (strength * sizes > negligible * sizes[:, None]) | (
        strength * strength.T > negligible**2
    )
    strong[_exchanging(discrete, matrix, dt, sizes)] = True  # or their total would drift
    return blocks.only((strong | unknown) & (strength > 0))


def _exchanging(
    discrete: Discretisation, matrix: PETSc.Mat, dt: float, sizes: np.ndarray
) -> np.ndarray:
    """Which fields are part of a conserved total: their integrals change in step under A."""
    fields, (ones, change) = discrete.field_of[: discrete.owned], matrix.createVecs()
    changes = np.zeros((discrete.count, discrete.owned))
    for field in range(discrete.count):
        ones.array[:] = fields == field
        matrix.multTranspose(ones, change)
        changes[field] = sizes[fields] * (change.array - (discrete.mass @ ones).array / dt)
    products = discrete.comm.allreduce(changes @ changes.T)
    lengths = np.sqrt(products.diagonal()) + 1e-150
    values, weights = np.linalg.eigh(products / np.outer(lengths, lengths))
    return (np.abs(weights[:, values < 1e-12]) > 1e-4).any(axis=1)


def is_symmetric(discrete: Discretisation, matrix: PETSc.Mat) -> bool:
    """Block by block, as one between fields of unlike units can be tiny and yet matter."""
    skew, whole = skew_blocks(discrete, matrix)
    return bool((skew <= 1e-13 * whole).all())


def skew_blocks(discrete: Discretisation, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
    """The strength of each block of Aᵀ − A, and of A."""
    difference = matrix.copy().transpose()
    difference.axpy(-1, matrix)
    return Blocks(discrete, difference).strength, Blocks(discrete, matrix).strength


def configure_step(
    ksp: PETSc.KSP,
    discrete: Discretisation,
    matrix: PETSc.Mat,
    dt: float,
    symmetric: bool,
    reused: bool = True,
) -> None:
    """Choose a solver for the matrix M/dt − γA of a step. Options override it."""
    inertia = discrete.mass.getDiagonal().array / dt
    if discrete.comm.allreduce(bool(inertia.all()), MPI.LAND):
        return configure(ksp, discrete, matrix, inertia, symmetric, reused)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12, atol=0, max_it=2000)
    with petsc_defaults():
        pc = PETSc.Options().getString("pc_type", "")
        large = matrix.size[0] > DIRECT[discrete.mesh.topology.dim]
        options: Options = {}
        if discrete.model.forms.constraints.multipliers and (
            pc == "fieldsplit" or (large and not pc)
        ):
            options = split_fields(ksp, discrete, dt)
        else:
            factorise_directly(ksp)
        with petsc_defaults(options):
            ksp.setFromOptions()
            regular = set_up(ksp)
        require_accuracy(ksp)
    if not regular:
        raise InputError(
            "The time step's matrix is singular: the constraints do not determine the algebraic "
            "fields. Check that the pair of elements is stable on this mesh, as Taylor–Hood is."
        )


def configure(
    ksp: PETSc.KSP,
    discrete: Discretisation,
    matrix: PETSc.Mat,
    mass: np.ndarray,
    symmetric: bool,
    reused: bool = True,
) -> None:
    """Choose a solver for `matrix`, whose mass term has the diagonal `mass`. Options override it.

    Krylov methods run to rounding error, or the gradient would not be that of the cost.
    """
    size, ranks, dim = matrix.size[0], discrete.comm.size, discrete.mesh.topology.dim
    stiffness = _stiffness(discrete, matrix, mass)
    limit = _LIMITS[("mild" if stiffness < _MILD else "stiff") if reused else "once"][dim]
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12, atol=0, max_it=5000)
    pivots = {f"{ksp.prefix or ''}{name}": value for name, value in _ANY_PIVOT.items()}
    with petsc_defaults():
        asked = PETSc.Options(ksp.prefix or None)
        pc, method = asked.getString("pc_type", ""), asked.getString("ksp_type", "")
        direct = pc in ("lu", "cholesky", "redundant")
        if not pc:  # preonly alone is typed with a direct solver in mind
            direct = method == "preonly" if method else size <= limit
        if direct:
            ksp.setType("preonly")
            # PETSc's own solves are thrice as quick as MUMPS', but every rank repeats them.
            large = size > {1: np.inf, 2: 80_000 if ranks > 4 else np.inf, 3: 8_000}[dim]
            if (large or (ranks > 1 and pc in ("lu", "cholesky"))) and has_mumps():
                ksp.pc.setType(pc or ("cholesky" if symmetric else "lu"))
                ksp.pc.setFactorSolverType("mumps")
            else:
                ksp.pc.setType("lu" if ranks == 1 else "redundant")
        else:
            ksp.setType("cg" if symmetric else "gmres")
            mild = "jacobi" if symmetric else "bjacobi"  # incomplete factors on each rank
            ksp.pc.setType("gamg" if stiffness > _STIFF else mild)
        with petsc_defaults(pivots):
            ksp.setFromOptions()
            set_up(ksp)
        require_accuracy(ksp)


def _stiffness(discrete: Discretisation, matrix: PETSc.Mat, mass: np.ndarray) -> float:
    diagonal = matrix.getDiagonal().array
    ratios = np.where(diagonal == 1, 1, diagonal / mass)  # 1 marks a Dirichlet row
    return discrete.comm.allreduce(np.abs(ratios).sum()) / matrix.size[0]


def inexact_step(
    discrete: Discretisation, matrix: PETSc.Mat, dt: float, symmetric: bool
) -> PETSc.PC | None:
    """An approximate inverse of M/dt − γA, unless constraints or options ask for a solver."""
    with petsc_defaults():
        if discrete.model.forms.mass is not None or any_given(None, *FAMILIES):
            return None
    stiffness = _stiffness(discrete, matrix, discrete.volumes / dt)
    return approximate_inverse(discrete, matrix, symmetric, stiffness)


def newton_solver(discrete: Discretisation, exact: PETSc.KSP) -> PETSc.KSP | None:
    """One that is quicker than `exact`, unless options have chosen that.

    Newton's method keeps its matrix for many steps, and needs only a few digits of each.
    """
    # On a small matrix, the solvers that pivot are the slower, and only a multiplier needs them.
    pivots = exact.pc.type == "lu" and exact.pc.getFactorSolverType() in ("umfpack", "mumps")
    small = discrete.unknowns <= REPEATED[discrete.mesh.topology.dim]
    needless = pivots and small and not discrete.model.forms.constraints.multipliers
    with petsc_defaults():
        direct = exact.pc.type in ("lu", "redundant", "fieldsplit")
        if (direct and not needless) or any_given(None, *FAMILIES):
            return None
    ksp = PETSc.KSP().create(discrete.comm)
    ksp.setOperators(exact.getOperators()[0])
    if needless or (discrete.mesh.topology.dim == 2 and discrete.unknowns <= _LIMITS["stiff"][2]):
        factorise_quickly(ksp, pivoting=discrete.comm.size > 1 and not needless)
    else:
        ksp.setTolerances(rtol=1e-3, atol=0, max_it=5000)
        ksp.setPC(exact.pc)
    return ksp


def factorise_quickly(ksp: PETSc.KSP, pivoting: bool) -> None:
    """By PETSc's own LU factorisation, which each rank repeats, unless `pivoting` is asked for."""
    if pivoting:
        factorise_directly(ksp)
    else:
        ksp.setType("preonly")
        ksp.pc.setType("lu" if ksp.comm.size == 1 else "redundant")
    with petsc_defaults(_ANY_PIVOT):
        ksp.setFromOptions()
        if ksp.pc.type == "redundant":
            ksp.setUp()  # which is when its inner solver reads the options
