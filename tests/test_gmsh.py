"""What gmsh writes besides plain meshes: seams, partitions, parameters and other versions."""

import numpy as np
import pytest
import ufl
from support import WORLD, heat, integral, solve, warned
from test_mesh_files import DATA, brick, require_plate, write_xdmf, written

import fem_instanton as fi
from fem_instanton.domains.cells import Cells
from fem_instanton.domains.seams import joined

pytestmark = pytest.mark.parallel


def slowest_wave(domain):
    """The square of the least wave number, as the decay rate of the heat equation's second mode."""
    return -1 - fi.eigenvalues(heat(domain, degree=2), 0, count=2)[1].real


def sizes(domain, *measures):
    return [integral(domain, 1 * measure) for measure in measures]


@pytest.mark.parametrize(
    "name", ["40", "22_parametric", "41_parametric", "22_parts", "41_parts", "41_parts_binary"]
)
def test_other_versions_parameters_and_partitions(name):
    require_plate(fi.read_mesh(DATA / f"plate{name}.msh"))


@pytest.mark.parametrize(("size", "order"), [(4, "<"), (8, ">")])
def test_binary_files_of_other_machines(size, order, folder):
    def packed(kind, *numbers):
        return np.array(numbers, order + {"s": f"u{size}", "i": "i4", "d": "f8"}[kind]).tobytes()

    def block(type, count):
        return packed("s", 1, count, 1, count) + packed("i", 2, 1, type) + packed("s", count)

    sections = {
        b"MeshFormat": b"4.1 1 %d\n" % size + packed("i", 1),
        b"Nodes": block(0, 3) + packed("s", 7, 5, 9) + packed("d", 0, 0, 0, 3, 0, 0, 0, 2, 0),
        b"Elements": block(2, 1) + packed("s", 1, 5, 7, 9),
    }
    content = b"".join(b"$%b\n%b\n$End%b\n" % (k, body, k) for k, body in sections.items())
    domain = fi.read_mesh(written(folder / "m.msh", content))
    assert sizes(domain, domain.dx) == pytest.approx([3])


@pytest.mark.parametrize("name", ["22", "22_binary", "41_binary", "40", "_parts"])
def test_a_periodic_plate(name):
    """The longest wave has the length 2, and with walls in place of the seam it would have 4."""
    domain = fi.read_mesh(DATA / f"cell{name}.msh")
    measures = domain.dx("cell"), domain.ds, domain.ds("floor"), domain.dS("seam")
    assert sizes(domain, *measures) == pytest.approx([2, 4, 2, 1])
    assert slowest_wave(domain) == pytest.approx(np.pi**2, rel=2e-3)
    assert domain.layout.periodic == (True, False)


@pytest.mark.parametrize(
    ("name", "walls", "wave", "periodic"),
    [
        ("line", 0, np.pi**2, (True,)),
        ("quads", 0, np.pi**2, (True, True)),
        ("skew", 0, 1.25 * np.pi**2, (False, False)),  # the reciprocal lattice has (π, −π/2)
        ("hexes", 4, np.pi**2, (True, True, False)),
        ("tets", 4, np.pi**2, (True, True, False)),
    ],
)
def test_other_periodic_cells(name, walls, wave, periodic):
    domain = fi.read_mesh(DATA / f"cell_{name}.msh", min_cells=1000 if name == "tets" else 1)
    assert sizes(domain, domain.dx, domain.ds) == pytest.approx([2, walls])
    assert slowest_wave(domain) == pytest.approx(wave, rel=5e-3)
    assert domain.layout.periodic == periodic


def test_a_mesh_that_is_too_coarse_to_wrap_is_refined():
    with warned("were refined to"):
        domain = fi.read_mesh(DATA / "cell_tets.msh")
    measures = domain.dx("cell"), domain.ds, domain.ds("floor"), domain.dS("seam")
    assert sizes(domain, *measures) == pytest.approx([2, 4, 2, 1])


def test_refinement_keeps_the_seam_and_the_groups():
    domain = fi.read_mesh(DATA / "cell40.msh", min_cells=500)
    assert domain.layout.cell_count >= 500
    measures = domain.dx("cell"), domain.ds, domain.ds("floor"), domain.dS("seam")
    assert sizes(domain, *measures) == pytest.approx([2, 4, 2, 1])


def test_a_state_slides_only_where_the_domain_does():
    model = heat(fi.read_mesh(DATA / "cell40.msh"), degree=2)
    moved = fi.shift(model, lambda x: np.sin(np.pi * x[0]), (0.5, 0))
    wave = ufl.cos(np.pi * ufl.SpatialCoordinate(model.domain.mesh)[0])
    assert integral(model.domain, moved * wave * model.domain.dx) == pytest.approx(-1, rel=0.01)
    with pytest.raises(fi.InputError, match="only along periodic"):
        fi.shift(heat(fi.read_mesh(DATA / "cell_hole.msh")), 0, (0.5, 0))


def test_a_result_keeps_its_seam(folder):
    model = heat(domain := fi.read_mesh(DATA / "cell_skew.msh"))
    end = fi.Event(model.state * domain.dx, threshold=2)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=50))
    assert result.action == pytest.approx(2 / (1 - np.exp(-2)), rel=1e-3)
    result.save(folder / "r.h5")
    again = fi.load(folder / "r.h5").domain
    assert sizes(again, again.dx, again.ds) == pytest.approx([2, 0])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sector", "rotation.*periodic=False"),
        ("cell_narrow", "at least 3 cells"),
        ("plate_split_1", "one of 2 partitions"),
    ],
)
def test_what_is_refused_is_named(name, cause):
    with pytest.raises(fi.InputError, match=cause):
        fi.read_mesh(DATA / f"{name}.msh")


def test_sides_whose_facets_differ():
    """The top of this cube is cut along one diagonal, and its bottom along the other."""
    points = np.indices((2, 2, 2)).reshape(3, -1).T.astype(float)
    nodes = np.array([[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]])
    with pytest.raises(fi.InputError, match="different facets"):
        joined(Cells("tetrahedron", 1, points, nodes), [np.arange(8).reshape(4, 2)], 1)


def test_a_seam_can_be_left_open():
    domain = fi.read_mesh(DATA / "cell_narrow.msh", periodic=False)
    assert sizes(domain, domain.ds, domain.ds("seam")) == pytest.approx([6, 2])


def test_an_unknown_version_and_a_cut_seam(folder):
    content = (DATA / "cell40.msh").read_bytes()
    with pytest.raises(fi.InputError, match=r"version 3\.0.*msh41"):
        fi.read_mesh(written(folder / "a.msh", content.replace(b"\n4 0 8", b"\n3 0 8")))
    with pytest.raises(fi.InputError, match="truncated"):
        fi.read_mesh(written(folder / "b.msh", content[:-30]))


def test_noise_on_an_interface():
    """The mean of u on the plate is an Ornstein–Uhlenbeck process, with the noise ½ dW."""
    domain = fi.read_mesh(DATA / "cell40.msh")
    quiet = heat(domain)
    (v,) = quiet.drift.arguments()
    forcing = ufl.avg(fi.scalar_noise(domain) * v) * domain.dS("seam")
    model = fi.Model(quiet.state, drift=quiet.drift, forcing=forcing)
    end = fi.Event(model.state * domain.dx, threshold=1)
    result = solve(fi.Problem(model, start=0, end=end, T=1, steps=50))
    assert result.action == pytest.approx(1 / (1 - np.exp(-2)), rel=1e-3)


def test_colons_and_markup_in_the_names_of_xdmf_files(folder):
    mesh = brick("triangle")
    mesh.name = "a:b"
    domain = fi.read_mesh(write_xdmf(folder / "run 12:30 & <more>.xdmf", mesh))
    assert sizes(domain, domain.dx) == pytest.approx([3])
    if WORLD.rank == 0:
        next(folder.glob("*.h5")).unlink()
    with pytest.raises(fi.InputError, match="no such file beside it"):
        fi.read_mesh(folder / "run 12:30 & <more>.xdmf")
