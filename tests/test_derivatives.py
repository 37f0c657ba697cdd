"""Gradients and Hessians are those of the discrete cost, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from support import WORLD, stiffness
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.solving.levels import single_level

SCHEMES = ["linear", "implicit"]


@pytest.mark.parametrize("build", PROBLEMS)
def test_taylor_orders(build):
    stated = build(WORLD)
    for scheme in SCHEMES:
        problem = stated.replace(scheme=scheme)
        for coordinates in ("plain", "theta", "feedback"):
            order = fi.taylor_test(problem, coordinates=coordinates).order
            assert order == pytest.approx(2, abs=0.05), (scheme, coordinates)
        for coordinates in ("plain", "feedback"):
            test = fi.taylor_test(problem, coordinates=coordinates, hessian=True)
            assert test.order == pytest.approx(3, abs=0.2), (scheme, coordinates)
            assert test.asymmetry < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("build", PROBLEMS[1:5])
@pytest.mark.parametrize("kept", [0, 2, 400])
def test_iterated_stages_agree_with_exact_ones(build, kept, monkeypatch):
    """With factors kept for no step, for some and for all."""
    monkeypatch.setattr("fem_instanton.stepping.factors._MOST_STEPS", kept)
    problem = build(WORLD).replace(scheme="implicit")
    exact, loose = (single_level(problem, share=True).sweeps for _ in range(2))
    loose.loosen(1e-7)
    loose.keep_factors()
    assert loose.newton.c.kept_count == min(kept, loose.steps)
    random = np.random.default_rng(WORLD.rank)
    z, dz = 0.1 * random.standard_normal((2, *exact.z.shape))
    p = random.standard_normal(exact.discrete.owned)

    def everything(sweeps, z):
        assert sweeps.forward(z)
        gradient = sweeps.adjoint(p.copy(), z, keep=True)
        du = sweeps.tangent(dz, keep=True)[0]
        return sweeps.path, gradient, du, sweeps.second_adjoint(0 * p, None)

    for noise in (z, z + 0.01 * dz):
        for ours, theirs in zip(everything(loose, noise), everything(exact, noise)):
            size = WORLD.allreduce(np.abs(theirs).max(initial=0), MPI.MAX)
            assert np.allclose(ours, theirs, 0, 1e-5 * size)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("build", PROBLEMS)
def test_ranks_agree(build):
    shared, alone = build(WORLD), build(MPI.COMM_SELF)
    cells = shared.model.domain.mesh.topology.index_map(shared.model.domain.mesh.topology.dim)
    assert cells.size_global < 3 or cells.size_local < cells.size_global
    for scheme, coordinates in [("linear", "plain"), ("linear", "theta"), ("implicit", "plain")]:
        hessian = coordinates == "plain"
        ours, theirs = (
            fi.taylor_test(p.replace(scheme=scheme), coordinates=coordinates, hessian=hessian)
            for p in (shared, alone)
        )
        for name in ("cost", "slope", "gradient_norm"):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-10)
        assert ours.order == pytest.approx(2 + hessian, abs=0.2)
    assert fi.taylor_test(shared).order == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["-ksp_type gmres", "-ksp_type gmres -pc_type gamg"])
def test_krylov_solvers_keep_the_gradient_exact(options, monkeypatch):
    problem = PROBLEMS[0](WORLD)
    direct = fi.taylor_test(problem, coordinates="plain")
    monkeypatch.setattr("sys.argv", ["program", *options.split()])
    assert single_level(problem, share=True).stepper.ksp.type == "gmres"
    iterative = fi.taylor_test(problem, coordinates="plain")
    assert iterative.slope == pytest.approx(direct.slope, rel=1e-9)


@settings(max_examples=40)
@given(
    cells=st.integers(3, 12),
    steps=st.integers(1, 9),
    periodic=st.booleans(),
    degree=st.integers(1, 2),
    scheme=st.sampled_from(SCHEMES),
    seed=st.integers(0, 2**32),
)
def test_adjoint_identity_on_random_models(cells, steps, periodic, degree, scheme, seed):
    """⟨p, tangent(dz)⟩ = ⟨adjoint(p), dz⟩, for two fields with random quadratic couplings."""
    random = np.random.default_rng(seed)
    domain = fi.interval(0, random.uniform(1, 4), cells=cells, periodic=periodic)
    space = fem.functionspace(domain.mesh, ("Lagrange", degree, (2,)))
    u, v, eta = fem.Function(space), ufl.TestFunction(space), fi.white_noise(domain, components=2)
    A, B, C, S = (fem.Constant(domain.mesh, random.uniform(-1, 1, (2, 2))) for _ in range(4))
    reaction = A * u + u[0] * (B * u) + 0.2 * C * u.dx(0)
    model = fi.Model(
        u,
        drift=(ufl.dot(reaction, v) - stiffness(u, v)) * domain.dx,
        forcing=(1 + u[1]) * ufl.dot(S * eta, v) * domain.dx,
    )
    start, end = random.uniform(-1, 1, 2), fi.Target(0, penalty=1)
    problem = fi.Problem(model, start=start, end=end, T=0.2, steps=steps, scheme=scheme)
    sweeps = single_level(problem, share=True).sweeps
    z, dz = random.standard_normal((2, *sweeps.z.shape))
    p = random.standard_normal(sweeps.discrete.owned)
    assert sweeps.forward(0.1 * z)
    assert p @ sweeps.tangent(dz)[0] == pytest.approx(np.vdot(sweeps.adjoint(p.copy()), dz), 1e-9)
