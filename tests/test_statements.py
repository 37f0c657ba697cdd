"""What users type: the time, tables of data, many variables, names and sizes."""

import math
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from scipy import interpolate
from support import heat, ornstein_uhlenbeck, scalar_field, solve, warned

import fem_instanton as fi
from fem_instanton.probability.passage import _student
from fem_instanton.runtime.errors import seeded

KNOTS = np.linspace(0, 3, 1000)
READERS = [
    lambda t: math.cos(t),
    lambda t: math.exp(-2 * t),
    lambda t: np.interp(t, KNOTS, KNOTS),
    lambda t: float(interpolate.CubicSpline(KNOTS, KNOTS)(t)),
    lambda t: float(t) ** 2,
]


def pushed(push, **options):
    domain = fi.interval(0, 1, cells=4)
    (u, v), t = scalar_field(domain), fem.Constant(domain.mesh, 0.0)
    forcing = fi.white_noise(domain) * v * domain.dx
    return fi.Model(u, drift=(1 + push(t) - u) * v * domain.dx, forcing=forcing, time=t, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("read", READERS)
def test_a_time_that_is_read_as_a_number(read):
    for state in (
        lambda: pushed(read),
        lambda: fi.sde(["x"], drift=lambda x, t: read(t) - x, sigma=1),
        lambda: fi.sde(["x"], drift=lambda x, t: t - x, sigma=lambda t: 1 + read(t)),
    ):
        with pytest.raises(fi.InputError, match=r"ufl\.sin.*fi\.table"):
            state()


@pytest.mark.parallel
def test_a_time_that_may_be_frozen():
    for push in (lambda t: np.cos(t.value), lambda t: 0 * ufl.sin(t)):
        with warned("time appears in no form"):
            assert pushed(push).forms.autonomous
    with warned("read as a number"):
        pushed(lambda t: t + math.cos(t))


def test_a_boundary_values_callable_may_read_the_time():
    model = heat(domain := fi.interval(0, 1, cells=4))
    t, space = fem.Constant(domain.mesh, 0.0), model.state.function_space

    def with_amplitude(a):
        bcs = [domain.dirichlet(space, "left", lambda x: 1 + a * math.sin(t))]
        return fi.Model(model.state, drift=model.drift, forcing=model.forcing, bcs=bcs, time=t)

    assert not with_amplitude(1).forms.autonomous
    with warned("time appears in no form"):
        assert with_amplitude(0).forms.autonomous


def test_an_sde_may_leave_its_time_unused_and_read_its_parameters():
    model = fi.sde(["x"], drift=lambda x, t, a: -math.sqrt(a) * x, sigma=1, parameters={"a": 1})
    assert fi.eigenvalues(model, 0)[0] == pytest.approx(-1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: np.maximum(x, 0),
        lambda x: np.clip(x, 0, 1),
        lambda x: np.where(x > 0, x, 0),
        lambda x: np.sign(x),
        lambda x: np.heaviside(x, 0),
        lambda x: np.interp(x, KNOTS, KNOTS),
        lambda x: max(x, 0),
        lambda x: math.tanh(x),
        lambda x: -x if x > 0 else x,
        lambda x: x > 0,
        lambda x: None,
        lambda x, t: -x * t.value,
        lambda x, t: -x if t < 1 else x,
    ],
)
def test_a_variable_that_is_treated_as_a_number(drift):
    with pytest.raises(fi.InputError, match=r"ufl\.conditional"):
        fi.sde(["x"], drift=drift, sigma=1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda *x: np.array([[-2, 1], [1, -2]]) @ np.array(x),
        lambda *x, k: (x[i - 1] - k * x[i] for i in range(2)),
        lambda t, k, /, *x: [x[1] - k * x[0], x[0] - k * x[1]],
        lambda a, *rest: [rest[0] - 2 * a, a - 2 * rest[0]],
        lambda *x, **p: [x[1] - p["k"] * x[0], x[0] - p["k"] * x[1]],
    ],
)
def test_a_drift_of_all_variables(drift):
    model = fi.sde(["a", "b"], drift=drift, sigma=1, parameters={"k": 2})
    assert fi.eigenvalues(model, 0, count=2) == pytest.approx([-1, -3])


@pytest.mark.parallel
def test_a_table_of_time():
    """x' = sin t − x has the mean (sin t − cos t + exp(−t)) / 2."""
    model = fi.sde(["x"], drift=lambda x, t: fi.table(t, KNOTS, np.sin(KNOTS)) - x, sigma=1)
    end = fi.Event(model.state[0], threshold=2)
    mean = (math.sin(3) - math.cos(3) + math.exp(-3)) / 2
    action = solve(fi.Problem(model, start=0, end=end, T=3, steps=300)).action
    assert action == pytest.approx((2 - mean) ** 2 / (1 - math.exp(-6)), rel=1e-4)


def test_a_table_of_the_state_has_exact_derivatives():
    knots = np.linspace(-2, 2, 9)
    model = fi.sde(["x"], drift=lambda x: fi.table(x, knots, knots - knots**3), sigma=1)
    assert fi.eigenvalues(model, 0.7)[0] == pytest.approx(1 - 3 * 0.7**2, rel=1e-10)
    assert fi.eigenvalues(model, 5)[0] == pytest.approx(1 - 3 * 2**2, rel=1e-10)


@pytest.mark.parametrize(
    ("outside", "values"),
    [("linear", [-4, 0.75, -8]), ("constant", [0, 0.75, 0]), ("periodic", [0, 0.5, 0])],
)
def test_beyond_the_knots(outside, values):
    """The spline is x (2 − x), or if periodic 3x² − 2x³ up to 1."""
    model, at = ornstein_uhlenbeck(), np.array([-2, 0.5, 6])
    assert fi.table(at, [0, 1, 2], [0, 1, 0], outside=outside) == pytest.approx(values)
    time = fem.Constant(model.domain.mesh, 0.0)
    form = fem.form(fi.table(time, [2, 0, 1], [0, 0, 1], outside=outside) * model.domain.dx)
    for time.value, value in zip(at, values):
        assert fem.assemble_scalar(form) == pytest.approx(value)


@pytest.mark.parametrize(
    ("knots", "values", "cause"),
    [
        ([0, 1, 1], [0, 1, 2], "knot 1 occurs more than once"),
        ([0, 1, 2], [0, np.nan, 2], "Entry 1 .* missing"),
        ([0, 1, 2], np.ma.masked_equal([0, -99, 2], -99), "Entry 1 .* missing"),
        ([0, 1, 2], [0, 1], "3 and 2"),
        ([0], [0], "two or more"),
        ([0, 1], [[0, 1], [2, 3]], "one row"),
        ([0, 1], ["1,5", "2"], "real numbers"),
        (np.array(["2020", "2021"], "M8[D]"), [0, 1], "real numbers"),
    ],
)
def test_a_bad_table(knots, values, cause):
    with pytest.raises(fi.InputError, match=cause):
        fi.table(0.5, knots, values)


def named(name="u", noises=("eta",), **options):
    domain = fi.interval(0, 1, cells=4)
    u, v = scalar_field(domain)
    forcing = sum(fi.white_noise(domain, name=noise) for noise in noises) * v * domain.dx
    model = fi.Model(u, drift=-u * v * domain.dx, forcing=forcing, names=[name])
    end = fi.Event(u * domain.dx, threshold=1)
    return fi.Problem(model, start=0, end=end, T=1, steps=8, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ['<u> & "v"', "θ' / 水", " two\nlines ", "]]>", "\alpha"])
def test_names_stay_text(name, folder):
    noises, file = (name.replace("/", ""), "..", "values"), folder / "a <b> & 'c' 12:30 é.pvd"
    solve(named(name, noises, parameters={name: name})).save(folder / f"{'long ' * 49}.h5")
    again = fi.load(folder / f"{'long ' * 49}.h5")
    assert list(again.path.names) == [name] and again.parameters[name] == name
    assert tuple(again.noise) == noises
    again.path.export(file, frames=2)
    last = folder / ElementTree.parse(file).findall(".//DataSet")[-1].get("file")
    assert pyvista.read(last)[name.replace("\a", r"\x07")] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "names", [("a", "a", "a1"), ("a2", "a", "a", "a3"), ("a", "a", "a1", "a1")]
)
def test_two_noises_never_share_a_name(names):
    labels = [source.name for source in named(noises=names).model.forms.sources]
    assert len(set(labels)) == len(names)
    assert all(label == name for label, name in zip(labels, names) if names.count(name) == 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "parameters",
    [{"a": 2**64}, {"a": "\0"}, {"a": "\udce9"}, {"": 1}, {1: 1, "1": 2}, {"a": 1j}, [1]],
)
def test_a_parameter_that_cannot_be_stored(parameters):
    with pytest.raises(fi.InputError, match="parameter"):
        named(parameters=parameters)


def test_the_extreme_parameters_that_can_be_stored(folder):
    given = {"most": 2**64 - 1, "least": -(2**63), "long": "é" * 10**5, "none": "", "far": math.inf}
    solve(named(parameters=given)).save(folder / "r.h5")
    assert fi.load(folder / "r.h5").parameters.items() >= given.items()


@pytest.mark.parallel
@pytest.mark.parametrize("size", [10**13, 1e15, 10**400])
def test_absurd_sizes(size, folder):
    problem = named()
    for call in (
        lambda: fi.interval(0, 1, cells=size),
        lambda: fi.box((0, 0, 0), (1, 1, 1), cells=10**5),
        lambda: fi.read_mesh("any.msh", min_cells=size),
        lambda: fi.scalar_noise(problem.model.domain, components=size),
        lambda: fi.simulate(problem.model, 0, T=1, steps=size),
        lambda: fi.simulate(problem.model, 0, T=1, steps=size, every=size),
        lambda: problem.replace(steps=size),
        lambda: fi.sample(problem, epsilon=1, samples=size),
    ):
        with pytest.raises(fi.InputError, match="GB of memory"):
            call()
    with pytest.raises(fi.InputError, match="frames must be at most"):
        solve(problem).path.export(folder / "e.pvd", frames=size)


def test_each_seed_and_stream_is_a_stream_of_its_own():
    numbers = [0, 1, 2, 2**32, 2**32 + 1, 2**33, 2**64, 2**128, 2**128 + 1, 2**160]
    firsts = {seeded(seed, stream).random() for seed in numbers for stream in numbers[:6]}
    assert len(firsts) == 6 * len(numbers)


def test_students_quantile_at_few_samples():
    """With two degrees of freedom, P(|t| < q) = q / √(2 + q²)."""
    assert _student(0.999, 2) == pytest.approx(0.999 * (2 / (1 - 0.999**2)) ** 0.5)
