"""Every UFL function and operator, in each kind of our kernels, against NumPy and SciPy."""

import math
import types

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, special
from support import WORLD, integral

import fem_instanton as fi
from fem_instanton.algebra.discretisation import discretise
from fem_instanton.algebra.equations import Equations
from fem_instanton.domains.fields import cell_dofs
from fem_instanton.domains.states import as_function
from fem_instanton.runtime import compiler
from fem_instanton.stepping.kernels import Assembler
from fem_instanton.stepping.native import Tape

KNOTS = np.linspace(-3, 3, 1000) + 0.002 * np.sin(np.arange(1000))
SAME = "sqrt", "exp", "cos", "sin", "tan", "cosh", "sinh", "tanh", "acos", "asin", "atan", "atan2"
NUMPY = types.SimpleNamespace(
    **{name: getattr(np, name) for name in (*SAME, "sign")},
    **{f"bessel_{kind}": getattr(special, f"{kind.lower()}v") for kind in "JYIK"},
    **{name: getattr(np.linalg, name) for name in ("det", "inv")},
    **{name: getattr(np, name) for name in ("cross", "outer", "dot", "diag", "transpose")},
    as_matrix=np.array,
    as_vector=np.array,
    inner=lambda a, b: np.sum(a * b),
    tr=np.trace,
    sym=lambda a: (a + a.T) / 2,
    skew=lambda a: (a - a.T) / 2,
    dev=lambda a: a - np.trace(a) * np.eye(len(a)) / len(a),
    cofac=lambda a: np.linalg.det(a) * np.linalg.inv(a).T,
    perp=lambda a: np.array([-a[1], a[0]]),
    diag_vector=np.diag,
    elem_mult=np.multiply,
    elem_div=np.divide,
    elem_pow=np.power,
    Identity=np.eye,
    ln=np.log,
    erf=special.erf,
    conditional=lambda condition, a, b: np.where(condition, 1.0 * a, 1.0 * b),
    max_value=np.maximum,
    min_value=np.minimum,
    eq=np.equal,
    ne=np.not_equal,
    And=np.logical_and,
    Or=np.logical_or,
    Not=np.logical_not,
)


def tabulated(m, a, wave):
    if m is ufl:
        return fi.table(a, KNOTS, wave(KNOTS))
    return interpolate.CubicSpline(KNOTS, wave(KNOTS))(a)


def tensors(m, a, b):
    matrix, v = m.as_matrix([[3 + a, b], [a * b, 3]]), m.as_vector([2 + a, 2 - b])
    sums = m.dev(matrix) + m.skew(m.outer(v, m.perp(v))) + m.Identity(2) / 2 + m.diag(v)
    products = m.inner(m.sym(m.inv(matrix)), sums) + m.inner(m.cofac(matrix), m.transpose(sums))
    entries = m.elem_div(m.elem_mult(v, v), m.elem_pow(v, m.diag_vector(matrix)))
    normal = m.cross(m.as_vector([a, b, 1]), m.as_vector([2, a, b]))
    return products + m.det(matrix) / m.tr(matrix) + m.dot(entries, v) + m.dot(normal, normal)


# Of a module, and of a and b in (−1, 1).
FUNCTIONS = [
    tensors,
    lambda m, a, b: m.sqrt(1.5 + a) * m.exp(b) - m.ln(2 + a * b),
    lambda m, a, b: m.cos(a) * m.sin(b) + m.tan(a),
    lambda m, a, b: m.cosh(a) / (2 + m.sinh(b)) + m.tanh(a - b),
    lambda m, a, b: m.acos(0.9 * a) * m.asin(0.9 * b) + m.atan(3 * a),
    lambda m, a, b: m.atan2(a, b) + m.erf(b),
    lambda m, a, b: abs(a) * m.sign(b) / 2 + m.max_value(a, b) - m.min_value(a, 0) / 3,
    lambda m, a, b: a**3 + (2 + a) ** b + 2**a + (2 + b) ** -2 + (1.5 + a) ** 0.3,
    lambda m, a, b: m.bessel_J(0, 4 * a) + m.bessel_J(3, 5 * b) + m.bessel_J(0.5, 2 + a),
    lambda m, a, b: m.bessel_Y(0, 2 + a) + m.bessel_Y(1.5, 2 + b),
    lambda m, a, b: m.bessel_I(0, 2 * a) + m.bessel_I(1, b) * m.bessel_K(1 / 3, 2 + a),
    lambda m, a, b: m.conditional(a < b, 3, 1) / 2 * a + 1 / m.conditional(a >= 0, 2, 4) * b,
    lambda m, a, b: m.conditional(a > 0, 2, 3) ** -1 * b + m.sqrt(m.conditional(b <= 0, 2, 3)),
    lambda m, a, b: m.conditional(m.And(a > 0, m.Not(b > 0)), a, b * b),
    lambda m, a, b: m.conditional(m.Or(m.eq(m.sign(a), 1), m.ne(m.sign(b), 1)), a * b, 7),
    lambda m, a, b: m.conditional(a > 0, 10**20, 10**10) * b / 1e20 + m.min_value(a, math.inf),
    lambda m, a, b: b * m.tanh(1e6 * a) + a / (1 + m.exp(1e6 * b)) + 1 / m.cosh(1e6 * a) ** 2,
    lambda m, a, b: b * m.cosh(1e6 * a) ** -2 + a * (1 + m.exp(1e6 * b)) ** -1 + m.cosh(a) ** -0.5,
    lambda m, a, b: a * m.tanh(3 * b) + a / (1 + m.exp(3 * b)) + 1 / m.cosh(3 * a) ** 2,
    lambda m, a, b: tabulated(m, 2 * a, np.sin) * tabulated(m, 2 * a, np.cos) + b,
    lambda m, a, b: tabulated(m, b + tabulated(m, a, np.sin), np.tanh),
]


def applied(m, u):
    with np.errstate(over="ignore"):
        return [f(m, u[i], u[(i + 1) % len(u)]) for i, f in enumerate(FUNCTIONS)]


class Kernels:
    """One function for each field, on cells of size 1. Five cells fill more than the lanes."""

    def __init__(self):
        domain = fi.interval(0, 5, cells=5)
        space = fem.functionspace(domain.mesh, ("DG", 0, (len(FUNCTIONS),)))
        self.u, v = fem.Function(space), ufl.TestFunction(space)
        self.rates = ufl.as_vector(applied(ufl, self.u))
        drift, forcing = ufl.dot(self.rates, v), fi.scalar_noise(domain) * v[0]
        model = fi.Model(self.u, drift=drift * domain.dx, forcing=forcing * domain.dx)
        self.equations = Equations(model)
        self.discrete = discretise(self.equations, domain)
        self.assembler, self.dofs = Assembler(self.discrete), cell_dofs(space)

    def in_lanes(self, form, **values):
        tapes = {getattr(self.equations, k): (Tape(v), self.dofs) for k, v in values.items()}
        return self.assembler.kernel(form, tapes, self.dofs).assemble(self.discrete.size, 0.0)


@pytest.fixture(scope="module")
def kernels():
    return Kernels()


@pytest.mark.slow
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_every_function_and_its_derivatives(kernels, seed):
    def exact(u):
        return np.ravel([applied(NUMPY, cell) for cell in u.reshape(5, -1)])

    equations, discrete = kernels.equations, kernels.discrete
    u, du, weights = np.random.default_rng(seed).uniform(-1, 1, (3, discrete.size))
    drift, h = equations.model.forms.drift, 1e-6
    kernels.u.x.array[:] = discrete.function(equations.u).x.array[:] = u
    values = pytest.approx(exact(u), rel=1e-12, abs=1e-13)
    assert kernels.in_lanes(drift, u=u) == values
    assert discrete.vector(discrete.form(drift)) == values
    assert as_function(discrete.space, kernels.rates, "rates").x.array == values

    slope = (exact(u + h * du) - exact(u - h * du)) / (2 * h)
    jacobian = discrete.jacobian(u).convert("dense").getDenseArray().copy()
    assert jacobian @ du == pytest.approx(slope, rel=1e-6, abs=1e-7)
    assert kernels.in_lanes(equations.tangent, u=u, du=du) == pytest.approx(jacobian @ du)
    adjoint = kernels.in_lanes(equations.adjoint, u=u, multiplier=weights)
    assert adjoint == pytest.approx(weights @ jacobian)

    ahead, behind = (
        kernels.in_lanes(equations.adjoint, u=u + s * du, multiplier=weights) for s in (h, -h)
    )
    second = kernels.in_lanes(equations.second_adjoint, u=u, du=du, multiplier=weights)
    assert second == pytest.approx((ahead - behind) / (2 * h), rel=1e-5, abs=1e-6)


def test_the_key_of_the_cache(monkeypatch, tmp_path):
    def folder():
        return compiler.cached(WORLD, "key", lambda _: None)

    monkeypatch.setattr(compiler.jit, "get_options", lambda: {"cache_dir": tmp_path})
    monkeypatch.setattr(compiler, "_toolchain", compiler._toolchain.__wrapped__)  # noqa: SLF001
    seen = {folder(), folder()}
    for change in (
        lambda: monkeypatch.setenv("CC", "another-compiler"),
        lambda: monkeypatch.setenv("CFLAGS", "-DANOTHER"),
        lambda: monkeypatch.setattr(compiler, "FLAGS", ["-O1"]),
        lambda: monkeypatch.setattr(compiler, "_KERNEL_FLAGS", ["-std=c11"]),
        lambda: monkeypatch.setattr("basix.__version__", "0.0"),
        lambda: monkeypatch.setattr("pathlib.Path.read_bytes", lambda _: b"other lanes"),
    ):
        change()
        seen.add(folder())
    assert len(seen) == 7


def test_close_quadrature_points_get_kernels_of_their_own():
    domain = fi.interval(0, 1, cells=1)
    x, found = ufl.SpatialCoordinate(domain.mesh)[0], set()
    for point in (0.3, 0.3 + 1e-11):
        rule = {"quadrature_points": np.array([[point]]), "quadrature_weights": np.ones(1)}
        found.add(compiler.signature(x * domain.dx(metadata={"quadrature_rule": "custom"} | rule)))
    assert len(found) == 2


def test_a_table_in_the_users_own_forms():
    """A cubic is its own spline."""
    domain, knots = fi.interval(0, 2, cells=3), np.array([2, 0, 0.3, 1, 1.1])
    cube = fi.table(ufl.SpatialCoordinate(domain.mesh)[0], knots, knots**3)
    assert integral(domain, cube * domain.dx(degree=3)) == pytest.approx(4, rel=1e-13)
    assert integral(domain, cube.dx(0) * domain.dx(degree=3)) == pytest.approx(8, rel=1e-13)
