"""One model on many domains."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from support import ROOT, WORLD, bistable, flip, heat, integral, solve, stiffness

import fem_instanton as fi

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("periodic", ["", "y", "xz", "xyz"])
def test_a_box_has_the_faces_that_are_not_periodic(shape, periodic):
    domain = fi.box((0, 0, 1), (1, 2, 4), cells=3, periodic=periodic, shape=shape)
    faces = {"x": ("left", "right", 6), "y": ("front", "back", 3), "z": ("bottom", "top", 2)}
    areas = {n: f[2] for axis, f in faces.items() if axis not in periodic for n in f[:2]}
    assert {n: integral(domain, 1 * domain.ds(n)) for n in domain.boundaries} == pytest.approx(
        areas
    )
    assert integral(domain, 1 * domain.ds) == pytest.approx(sum(areas.values()))
    assert integral(domain, ufl.SpatialCoordinate(domain.mesh)[2] * domain.dx) == pytest.approx(15)


def test_a_flag_for_each_periodic_direction():
    domain = fi.rectangle((0, 0), (1, 1), cells=3, periodic=(True, False))
    assert set(domain.boundaries) == {"bottom", "top"}
    with pytest.raises(fi.InputError, match="has 2 flags"):
        fi.rectangle((0, 0), (1, 1), cells=3, periodic=(True, False, True))


@pytest.mark.parametrize("own_measure", [False, True])
def test_a_dolfinx_mesh_with_its_tags(own_measure):
    """The mean of u moves by 1, under noise that is white along a side of length 1."""
    mesh = dmesh.create_unit_square(WORLD, 4, 4)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    tags = dmesh.meshtags(mesh, 1, facets, 5)
    domain = fi.Domain(mesh, facet_tags=tags, boundaries={"inlet": 5})
    model = heat(domain, boundary="inlet")
    if own_measure:
        ds = ufl.Measure("ds", mesh, subdomain_data=tags)
        forcing = fi.white_noise(mesh) * model.drift.arguments()[0] * ds(5)
        model = fi.Model(model.state, drift=model.drift, forcing=forcing)
    problem = fi.Problem(model, start=0, end=fi.Event(model.state, threshold=1), T=1, steps=50)
    assert solve(problem).action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)


def test_a_strip_costs_its_width_times_the_interval():
    domain = fi.rectangle((0, 0), (np.pi, 0.4), cells=(8, 1))
    result = solve(flip(bistable(domain, 2, "left"), steps=600), all_ranks=True)
    assert result.action == pytest.approx(0.4 * 15.900, rel=0.01)


def test_a_box_costs_its_section_times_the_interval():
    domain = fi.box((0, 0, 0), (np.pi, 0.5, 0.3), cells=(32, 1, 1), shape="hexahedron")
    result = solve(flip(bistable(domain, 1, "left"), steps=600), all_ranks=True)
    assert result.action == pytest.approx(0.5 * 0.3 * 15.900, rel=0.01)


@pytest.mark.skipif(WORLD.size > 1, reason="a mesh this small gains nothing from more ranks")
def test_bulk_noise_costs_twice_the_energy_barrier():
    domain = fi.read_mesh(ROOT / "tests" / "data" / "channel.msh")
    model = bistable(domain)
    u = fi.steady_state(model, lambda x: np.cos(np.pi * x[0] / 3.5))
    assert (fi.eigenvalues(model, u).real > 0).sum() == 1  # a saddle of index 1
    barrier = integral(domain, (stiffness(u, u) / 2 + (u**2 - 1.5) ** 2 / 4) * domain.dx)
    assert solve(flip(model, T=15, steps=300)).action == pytest.approx(2 * barrier, rel=0.02)
