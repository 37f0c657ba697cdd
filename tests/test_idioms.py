"""Everyday ways to write a form: views of the state, measures, and NumPy's numbers."""

import functools
import json

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import (
    ROOT,
    WORLD,
    heat,
    integral,
    ornstein_uhlenbeck,
    program,
    scalar_field,
    solve,
    warned,
)

import fem_instanton as fi
from fem_instanton import library

OU = 1 / (1 - np.exp(-2))  # the action of x' = −x + η from 0 to 1 in the time 1
REALS = st.sampled_from([float, np.float64, np.float32, np.float16, np.longdouble, np.array])
WHOLES = st.sampled_from([int, np.int64, np.int32, np.uint8, np.array, float, np.float64])


@functools.cache
def everything(real, whole):
    """Each numeric argument once, with values that every type holds exactly."""
    domain = fi.interval(real(0), real(1), cells=whole(4), periodic=np.True_)
    u, v = scalar_field(domain)
    eta = fi.coloured_noise(domain, length=real(0.5), components=whole(1))
    field = fi.Model(u, drift=-u * v * domain.dx, forcing=eta[0] * v * domain.dx)
    sde = fi.sde(["x"], drift=lambda x, k: -k * x, sigma=real(1), parameters={"k": real(1)})
    event = fi.Event(sde.state[0], threshold=real(1), tolerance=real(2**-14))
    sizes = {"T": real(1), "steps": whole(20), "tolerance": real(2**-14), "start": real(0)}
    problem = fi.Problem(sde, end=event, parameters={"a": real(2), "b": np.True_}, **sizes)
    limits = {"levels": whole(2), "max_iterations": whole(200), "memory": np.float32(1e9)}
    result = solve(problem, **limits)
    json.dumps(result.summary()), str(result)
    ends = fi.Target(real(1), tolerance=real(2**-10)), fi.Target([real(1)], penalty=real(64))
    draws = {"epsilon": real(1), "seed": whole(3)}
    run = fi.simulate(sde, real(1), T=real(1), steps=whole(100), every=whole(7), **draws)
    sharp = fi.prefactor(problem, result, tolerance=real(0.25), max_eigenvalues=whole(16))
    sampled = fi.sample(
        problem, samples=whole(200), instanton=result, confidence=real(0.5), **draws
    )
    return [
        result.action,
        *(solve(fi.Problem(field, end=end, **sizes)).action for end in ends),
        run.at(real(0.5)).x.array[0],
        sharp.probability(real(0.125)),
        *sampled.interval,
        fi.scan(problem, [real(1), real(2)]).actions[1],
        fi.steady_state(sde, real(1), tolerance=real(2**-10)).x.array[0],
        fi.eigenvalues(sde, real(0), count=whole(1))[0].real,
        fi.shift(field, lambda x: x[0] * (1 - x[0]), real(0.25)).x.array[0],
        fi.taylor_test(problem, seed=whole(1)).slope,
        fi.study(lambda *_: result, [real(1)], ranks=whole(1)).actions[0],
        integral(box := fi.rectangle((real(0), 0), (real(2), 1), cells=whole(2)), 1 * box.dx),
        len(fi.read_mesh(ROOT / "tests/data/plate41.msh", min_cells=whole(9)).regions),
        library.extreme_event(threshold=real(3), steps=whole(8)).parameters["threshold"],
    ]


@settings(max_examples=8)
@given(real=REALS, whole=WHOLES)
@example(np.float64, np.int64)
@example(np.longdouble, np.uint8)
def test_numpy_scalars_are_numbers(real, whole):
    assert everything(real, whole) == pytest.approx(everything(float, int), rel=1e-9, abs=1e-12)


def test_a_script_takes_and_reports_numpy_numbers(tmp_path):
    flags, argv = {"count": np.int64(2)}, ["--out", str(tmp_path), "--count", "3"]
    with fi.Script(library.extreme_event, flags=flags, argv=argv) as script:
        script.report(count=script.args.count, a=np.float32(0.5), b=np.True_, c=np.arange(2))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary == {"count": 3, "a": 0.5, "b": True, "c": [0, 1]}


@pytest.mark.mpirun
@pytest.mark.parametrize("ranks", [1, 2])
def test_an_exception_may_free_a_model(ranks):
    source = """
        from support import *

        def model():
            domain = fi.interval(0, 1, cells=4)
            domain.mesh.comm.allreduce(1)
            return heat(domain)

        for mistake in (lambda: fi.Target(1), lambda: 1 / 0):
            for unnamed in (model, lambda: fi.steady_state(model(), 0)):
                try:
                    print(unnamed(), mistake())
                except (fi.InputError, ZeroDivisionError):
                    print("caught", flush=True)
        """
    assert program(source, ranks=ranks, timeout=100).count("caught") == 4 * ranks


def nested():
    domain = fi.interval(0, 1, cells=4)
    scalar, pair = (basix.ufl.element("P", "interval", 1, shape=s) for s in (None, (2,)))
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element([scalar, pair]))
    return domain, fem.Function(space), ufl.TestFunction(space)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "view",
    [
        lambda w: w.split()[1][1],
        lambda w: w.sub(1).sub(1),
        lambda w: w.sub(1).split()[1],
        lambda w: fem.Function(w.function_space, w.x)[2],
    ],
)
def test_a_view_of_the_state_is_the_state(view):
    domain, state, test = nested()
    drift = -(state.sub(0) * test[0] + state[1] * test[1] + view(state) * test[2]) * domain.dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * test[2] * domain.dx)
    end = fi.Event(view(state) * domain.dx, threshold=1)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=100))
    assert result.action == pytest.approx(OU, rel=1e-3)


@pytest.mark.parallel
def test_a_view_of_other_data_stays_data():
    domain, state, test = nested()
    data = fem.Function(state.function_space)
    data.sub(1).interpolate(lambda x: [2 + 0 * x[0], 3 + 0 * x[0]])
    drift = (data.sub(1)[1] * test[0] - ufl.inner(state, test)) * domain.dx
    model = fi.Model(state, drift=drift, forcing=fi.white_noise(domain) * test[0] * domain.dx)
    run = fi.simulate(model, [0, data.sub(1)], T=1, steps=100)
    assert run.sample([0.3])[-1, 0] == pytest.approx([3 - 3 / np.e, 2 / np.e, 3 / np.e], rel=1e-4)


def test_a_symmetric_tensor_has_three_fields(tmp_path):
    domain = fi.rectangle((0, 0), (1, 1), cells=2)
    element = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    space = fem.functionspace(domain.mesh, element)
    s, t = fem.Function(space), ufl.TestFunction(space)
    forcing = fi.white_noise(domain) * t[1, 1] * domain.dx
    model = fi.Model(s, drift=-ufl.inner(s, t) * domain.dx, forcing=forcing)
    end = fi.Target([5, 5, 1], tolerance=1e-4, fields=["u2"])
    solve(fi.Problem(model, start=0, end=end, T=1, steps=100)).save(tmp_path / "s.h5")
    result = fi.load(tmp_path / "s.h5")
    assert result.action == pytest.approx(OU, rel=1e-3)
    assert result.path.sample([(0.2, 0.3)])[-1, 0] == pytest.approx([0, 0, 1], abs=1e-3)


def tagged_rectangle(**options):
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [3, 1]], [6, 2], **options)
    sides = {2: lambda x: x[0] < 1e-9, 1: lambda x: x[1] > 1 - 1e-9, 7: lambda x: x[0] == 1}
    found = [dmesh.locate_entities(mesh, 1, inside) for inside in sides.values()]
    facets, values = np.concatenate(found), np.repeat(list(sides), list(map(len, found)))
    order = facets.argsort()
    tags = dmesh.meshtags(mesh, 1, facets[order], values[order].astype(np.int32))
    return fi.Domain(mesh, facet_tags=tags, boundaries={"top": 1}), tags


@pytest.mark.parallel
def test_a_measure_means_the_same_however_it_is_called():
    domain, tags = tagged_rectangle()
    ds, data = domain.ds, domain.ds.subdomain_data()
    tops = [ds(degree=4)(1), ds(degree=4)("top"), ds(2)("top"), ds(np.int32(1)), ds(1)(degree=2)]
    tops += [ds(metadata={"quadrature_degree": 2})(subdomain_id=1), ds(subdomain_data=tags)(1)]
    tops += [ds(domain.mesh)(1), ufl.Measure("ds", domain.mesh, subdomain_data=data)(1)]
    assert [integral(domain, 1 * measure) for measure in tops] == pytest.approx([3] * 9)
    assert integral(domain, 1 * ds(degree=2)((1, 2))) == pytest.approx(4)
    with pytest.raises(fi.InputError, match="no boundary '0'"):
        ds(degree=4)(0)


def gain(domain, source):
    """The rate at which a term changes the integral of a DG0 field."""
    space = fem.functionspace(domain.mesh, ("DG", 0))
    u, v = fem.Function(space), ufl.TestFunction(space)
    model = fi.Model(u, drift=source(v), forcing=fi.white_noise(domain) * v * domain.dx)
    last = fi.simulate(model, 0, T=1, steps=4).at(1)
    right = ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[0] > 1, 1, 0)
    return [integral(domain, last * weight * domain.dx) for weight in (1 - right, right)]


@pytest.mark.parallel
@pytest.mark.parametrize("side", [0, 1])
def test_integration_entities_keep_their_side(side):
    domain, tags = tagged_rectangle()
    mesh, kind = domain.mesh, fem.IntegralType.interior_facet
    pairs = fem.compute_integration_domains(kind, mesh.topology, tags.find(7)).reshape(-1, 2, 2)
    swap = (dmesh.compute_midpoints(mesh, 2, pairs[:, 0, 0].copy())[:, 0] > 1) != side
    pairs = np.where(swap[:, None, None], pairs[:, ::-1], pairs)
    dS = ufl.Measure("dS", mesh, subdomain_data=[(1, pairs.ravel())])
    ds = ufl.Measure("ds", mesh, subdomain_data=[(1, pairs[:, 0].ravel())])
    for source in (lambda v: v("+") * dS(1), lambda v: v * ds(1)):
        assert gain(domain, source) == pytest.approx([1 - side, side])


@pytest.mark.parallel
def test_facets_of_the_wrong_kind_are_refused():
    domain, tags = tagged_rectangle()
    dS = ufl.Measure("dS", domain.mesh, subdomain_data=tags)
    with pytest.raises(fi.InputError, match=r"with one side\. Use ds"):
        gain(domain, lambda v: v("+") * dS(1))
    with pytest.raises(fi.InputError, match=r"inside the domain\. Use dS"):
        gain(domain, lambda v: v * domain.ds(7))
    with pytest.raises(fi.InputError, match="tags of dimension 1"):
        gain(domain, lambda v: v * ufl.Measure("dx", domain.mesh, subdomain_data=tags)(1))
    for entities, message in [([0, 1], "needs 4 numbers"), ([0, 1, -1, 0], "mesh lacks")]:
        with pytest.raises(fi.InputError, match=message):
            gain(domain, lambda v, e=entities: v("+") * dS(1, subdomain_data=[(1, np.array(e))]))


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs a border between ranks")
def test_interior_facets_need_ghost_cells():
    domain, _ = tagged_rectangle(ghost_mode=dmesh.GhostMode.none)
    with pytest.raises(fi.InputError, match="shared_facet"):
        gain(domain, lambda v: v("+") * ufl.dS)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_quadrature_is_exact_on_curved_cells(shape):
    """Else the drift −u v would not match the mass matrix, and modes would decay unevenly."""
    element = basix.ufl.element("P", shape, 2, shape=(2,))
    x = element.basix_element.points
    x = x + 0.3 * np.column_stack([x[:, 1] ** 2, x[:, 0] ** 2])
    mesh = dmesh.create_mesh(WORLD, np.arange(len(x))[None], ufl.Mesh(element), x)
    domain = fi.Domain(mesh)
    u, v = scalar_field(domain)
    model = fi.Model(u, drift=-u * v * domain.dx, forcing=fi.white_noise(domain) * v * domain.dx)
    assert fi.eigenvalues(model, 0, count=3) == pytest.approx([-1] * 3, rel=1e-10)


def test_data_that_the_kernels_cannot_read_is_refused():
    with pytest.raises(fi.InputError, match="float32"):
        fi.Domain(dmesh.create_unit_interval(WORLD, 3, dtype=np.float32))
    domain = fi.interval(0, 1, cells=3)
    (u, v), single = scalar_field(domain), fem.Constant(domain.mesh, np.float32(2))
    with pytest.raises(fi.InputError, match="float32"):
        fi.Model(u, drift=single * u * v * domain.dx, forcing=heat(domain).forcing)


@pytest.mark.parallel
@pytest.mark.parametrize("epsilon", [0, 1e-4])
def test_an_unresolved_run_says_so(epsilon):
    model = fi.sde(
        ["x", "y"],
        drift=lambda x, y: [-10 * y * (x * x + y * y), 10 * x * (x * x + y * y)],
        sigma=1,
    )
    with warned("does not resolve this run"):
        fi.simulate(model, [0.5, 0], T=10, steps=60, epsilon=epsilon)
    run = fi.simulate(model, [0.5, 0], T=10, steps=3001, epsilon=epsilon)
    assert epsilon or run.sample()[-1, 0] == pytest.approx(0.5 * np.cos(25), rel=1e-3)


def test_a_step_that_misses_the_noises_variance_says_so():
    with pytest.warns(fi.ResultWarning, match="does not resolve this run"):
        fi.simulate(ornstein_uhlenbeck(), 0, T=2000, steps=200, epsilon=1)
