"""Allen–Cahn, flipped by a noisy flux through one boundary. One model serves 1D, 2D and 3D."""

from mpi4py import MPI

import ufl
from dolfinx import fem

import fem_instanton as fi

from .common import MESHES, Parameters, checked, constants


def flip(domain: fi.Domain, inlet: str, degree: int, p: Parameters) -> fi.Problem:
    """From one well to the other, under noise on the boundary named `inlet`."""
    space = fem.functionspace(domain.mesh, ("Lagrange", degree))
    u, v, eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain)
    alpha, sigma0 = constants(domain, p["alpha"], p["sigma0"])
    dx = domain.dx(degree=2 * degree)
    model = fi.Model(
        u,
        drift=((alpha * u - u**3) * v - ufl.inner(ufl.grad(u), ufl.grad(v))) * dx,
        forcing=-sigma0 * eta * v * domain.ds(inlet),
    )
    well = p["alpha"] ** 0.5
    end = fi.Target(well, penalty=p["penalty"])
    return fi.Problem(
        model,
        start=-well,
        end=end,
        T=p["T"],
        steps=p["steps"],
        tolerance=p["tolerance"],
        parameters=p,
    )


def allen_cahn(
    *,
    alpha: float = 1.5,
    length: float = ufl.pi,
    sigma0: float = 0.5,
    T: float = 20.0,
    penalty: float = 200.0,
    tolerance: float = 1e-3,
    cells: int = 32,
    steps: int = 1600,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha on [0, length], with noise in the flux at the left end.

    u_t = u_xx + alpha u − u³,   u_x(0) = sigma0 η(t),   u_x(length) = 0
    """
    parameters = checked(locals(), "alpha length")
    return flip(fi.interval(0, length, cells=cells, comm=comm), "left", 2, parameters)


def allen_cahn_2d(
    *,
    alpha: float = 1.5,
    sigma0: float = 0.5,
    mesh: str = "",
    inlet: str = "inlet",
    T: float = 20.0,
    penalty: float = 200.0,
    tolerance: float = 2e-3,
    cells: int = 1,
    steps: int = 400,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha in a dumbbell, with noise that is white along its inlet.

    u_t = Δu + alpha u − u³,   ∂u/∂n = −sigma0 η on the inlet, and 0 on the walls

    `mesh` names another mesh file. It is refined until it has at least `cells` cells.
    """
    parameters = checked(locals(), "alpha")
    domain = fi.read_mesh(mesh or MESHES / "dumbbell.msh", min_cells=cells, comm=comm)
    return flip(domain, inlet, 1, parameters)


def allen_cahn_3d(
    *,
    alpha: float = 1.5,
    sigma0: float = 0.5,
    mesh: str = "",
    inlet: str = "inlet",
    T: float = 15.0,
    penalty: float = 200.0,
    tolerance: float = 2e-3,
    cells: int = 1,
    steps: int = 300,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fi.Problem:
    """From −√alpha to +√alpha in an elbow of pipe, with noise that is white on one end face.

    u_t = Δu + alpha u − u³,   ∂u/∂n = −sigma0 η on the inlet, and 0 on the walls

    `mesh` names another mesh file. It is refined until it has at least `cells` cells.
    """
    parameters = checked(locals(), "alpha")
    domain = fi.read_mesh(mesh or MESHES / "elbow.msh", min_cells=cells, comm=comm)
    return flip(domain, inlet, 1, parameters)
