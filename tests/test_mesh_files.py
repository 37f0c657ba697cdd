"""Mesh files as people save them."""

import codecs
import math
import unicodedata

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from support import ROOT, WORLD, heat, integral, solve

import fem_instanton as fi

pytestmark = pytest.mark.parallel
DATA = ROOT / "tests" / "data"
SELF = MPI.COMM_SELF
SHAPES = {  # with meshio's names for the first and the second order
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
PLATES = ["plate22", "plate41", "plate22_binary", "plate41_binary", "plate_quads"]


def written(file, content):
    if WORLD.rank == 0:
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(content)
    WORLD.barrier()
    return file


def require_plate(domain):
    dx, ds = domain.dx, domain.ds
    measures = [dx, dx("all"), dx("moitié gauche"), dx(2), ds, ds("rim"), ds("entrée d'air")]
    assert domain.mesh.geometry.dim == 2
    assert [integral(domain, 1 * m) for m in measures] == pytest.approx([2, 2, 1, 1, 6, 6, 1])


@pytest.mark.parametrize("name", PLATES)
def test_overlapping_groups_unused_nodes_and_a_z_column(name):
    require_plate(fi.read_mesh(DATA / f"{name}.msh"))


@pytest.mark.parametrize("name", PLATES[:2])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.rstrip().encode(),
        lambda text: text.encode("cp1252"),
        lambda text: text.encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text).encode(),
    ],
    ids=["CRLF", "BOM", "no last newline", "Windows", "UTF-16", "decomposed accents"],
)
def test_other_ways_to_save_text(name, change, folder):
    content = change((DATA / f"{name}.msh").read_text("utf-8"))
    require_plate(fi.read_mesh(written(folder / "mes maillages" / "Pièce 1.MSH", content)))


def test_refinement_keeps_the_groups():
    domain = fi.read_mesh(DATA / "plate41.msh", min_cells=200)
    assert domain.mesh.topology.index_map(2).size_global >= 200
    require_plate(domain)


def test_no_physical_groups():
    domain = fi.read_mesh(DATA / "plate_bare.msh")
    assert domain.regions == domain.boundaries == []
    domain.name_boundary("left", lambda x: x[0] < 1e-9)
    assert integral(domain, 1 * domain.ds("left")) == pytest.approx(1)


@pytest.mark.parametrize("name", ["disc", "drum_tets", "drum_hexes"])
def test_second_order_cells_follow_a_circle(name):
    domain = fi.read_mesh(DATA / f"{name}.msh")
    base = domain.dx("base") if name == "disc" else domain.ds("base")
    assert [integral(domain, 1 * m) for m in (domain.dx, base)] == pytest.approx([np.pi] * 2, 3e-3)


def test_xdmf_from_dolfinx(folder):
    mesh = dmesh.create_unit_cube(WORLD, 2, 2, 2, dmesh.CellType.hexahedron)
    mesh.topology.create_connectivity(2, 3)
    facets = dmesh.locate_entities_boundary(mesh, 2, lambda x: x[2] < 1e-9)
    with io.XDMFFile(WORLD, folder / "cube.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dmesh.meshtags(mesh, 2, facets, 7), mesh.geometry)
    domain = fi.read_mesh(folder / "cube.xdmf")
    assert [integral(domain, 1 * m) for m in (domain.dx, domain.ds(7))] == pytest.approx([1, 1])


def brick(shape, degree=1, variant="unset", origin=0.0):
    """A mesh of [0, 3] × [0, 1]^(dim − 1), moved along x by `origin`."""
    dim = len(basix.geometry(basix.CellType[shape])[0])
    corners = ((0,) * dim, (3, 1, 1)[:dim]) if dim > 1 else (0, 3)
    options = {"shape": shape} if dim > 1 else {}
    box = [fi.interval, fi.rectangle, fi.box][dim - 1](*corners, cells=3, comm=SELF, **options)
    element = basix.ufl.element("P", shape, degree, basix.LagrangeVariant[variant], shape=(dim,))
    space = fem.functionspace(box.mesh, element)
    x, nodes = space.tabulate_dof_coordinates()[:, :dim], space.dofmap.list.astype(np.int64)
    x[:, 0] += origin
    if WORLD.rank:
        x, nodes = x[:0], nodes[:0]
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    return dmesh.create_mesh(WORLD, nodes, ufl.Mesh(element), x.copy(), partitioner)


def write_xdmf(file, mesh, encoding="HDF5", **tag_sets):
    with io.XDMFFile(WORLD, file, "w", io.XDMFFile.Encoding[encoding]) as xdmf:
        xdmf.write_mesh(mesh)
        for name, (dim, inside, number) in tag_sets.items():
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
            tags = dmesh.meshtags(mesh, dim, dmesh.locate_entities(mesh, dim, inside), number)
            tags.name = name
            xdmf.write_meshtags(tags, mesh.geometry)
    return file


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"][: 1 + (WORLD.size == 1)])
def test_xdmf_from_dolfinx_for_every_cell(shape, degree, encoding, folder):
    mesh = brick(shape, degree, origin=5e7 + 0.25)  # which single precision cannot tell apart
    dim = mesh.topology.dim
    cells, facets = (dim, lambda x: x[0] < 5e7 + 1.3, 4), (dim - 1, lambda x: x[0] < 5e7 + 0.3, 5)
    domain = fi.read_mesh(write_xdmf(folder / "m.xdmf", mesh, encoding, cells=cells, facets=facets))
    measures = domain.dx, domain.dx(4), domain.ds(5)
    assert [integral(domain, 1 * m) for m in measures] == pytest.approx([3, 1, 1], rel=1e-5)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_xdmf_from_meshio_for_every_cell(shape, degree, data_format, folder):
    element = basix.ufl.element("P", shape, degree)
    x = element.basix_element.points
    order = np.argsort(io.utils.cell_perm_vtk(dmesh.CellType[shape], len(x)))
    if WORLD.rank == 0:
        kind, points = SHAPES[shape][degree - 1], np.pad(2 * x, ((0, 0), (0, 3 - x.shape[1])))
        mesh = meshio.Mesh(points, [(kind, order[None])], cell_data={"tag": [np.array([4])]})
        mesh.write(folder / "m.xdmf", data_format=data_format)
    domain = fi.read_mesh(folder / "m.xdmf")
    volume = 2 ** x.shape[1] * basix.cell.volume(basix.CellType[shape])
    assert integral(domain, 1 * domain.dx(4)) == pytest.approx(volume)


def test_sets_of_tags_and_meshes_stay_apart(folder):
    mesh, sets = brick("triangle"), {"material": (2, lambda x: x[0] < 2.1, 1)}
    sets |= {"heater": (2, lambda x: x[0] > 1.9, 1), "probe": (2, lambda x: x[0] < 1.1, 2)}
    domain = fi.read_mesh(write_xdmf(folder / "m.xdmf", mesh, **sets))
    areas = [integral(domain, 1 * domain.dx(name)) for name in ("material:1", "heater:1", 2)]
    assert areas == pytest.approx([2, 1, 1])
    with pytest.raises(fi.InputError, match="material:1"):
        domain.dx(1)
    with io.XDMFFile(WORLD, folder / "m.xdmf", "a") as file:
        mesh.name = "other"
        file.write_mesh(mesh)
    with pytest.raises(fi.InputError, match="several meshes, 'mesh', 'other'"):
        fi.read_mesh(folder / "m.xdmf")


def submesh(dim):
    square = dmesh.create_rectangle(WORLD, [[0, 0], [3, 2]], [3, 4])
    inside = (lambda x: x[1] < 1.1) if dim == 2 else (lambda x: x[1] < 0.1)
    return dmesh.create_submesh(square, dim, dmesh.locate_entities(square, dim, inside))[0]


OWN_MESHES = {
    "cubic line": lambda: brick("interval", 3, "equispaced"),
    "linear, as from gmsh": lambda: brick("triangle", 1, "equispaced"),
    "quadratic": lambda: brick("quadrilateral", 2, "equispaced"),
    "submesh": lambda: submesh(2),
}


@pytest.mark.parametrize("name", OWN_MESHES)
def test_a_users_own_mesh_is_sampled_saved_and_drawn(name, folder):
    model = heat(domain := fi.Domain(OWN_MESHES[name]()))
    end = fi.Event(model.state * domain.dx, threshold=3)
    result = solve(problem := fi.Problem(model, start=0, end=end, T=1, steps=50))
    assert result.action == pytest.approx(3 / (1 - np.exp(-2)), rel=1e-3)
    low, high = fi.sample(
        problem, epsilon=1, samples=400, instanton=result, confidence=0.999
    ).interval
    assert low < math.erfc(result.action**0.5) / 2 < high
    result.save(folder / "r.h5")
    again = fi.load(folder / "r.h5")
    size = abs(ufl.JacobianDeterminant(again.domain.mesh)) ** 2
    original = abs(ufl.JacobianDeterminant(domain.mesh)) ** 2
    assert integral(again.domain, size * again.domain.dx) == pytest.approx(
        integral(domain, original * domain.dx)
    )
    grid = again.path.dataset(), result.path.dataset()
    assert WORLD.rank or [g["u"].mean() for g in grid] == pytest.approx([1, 1], rel=1e-3)


def test_xdmf_from_meshio(folder):
    if WORLD.rank == 0:
        plate = meshio.read(DATA / "plate22.msh")
        tags = {name: blocks[1:] for name, blocks in plate.cell_data.items()}
        mesh = meshio.Mesh(plate.points, plate.cells[1:], cell_data=tags)  # lines and triangles
        mesh.write(folder / "plate.XDMF", file_format="xdmf")
    domain = fi.read_mesh(folder / "plate.XDMF")
    measures = domain.dx, domain.dx(2), domain.ds(3)
    assert [integral(domain, 1 * m) for m in measures] == pytest.approx([2, 1, 1])


@pytest.mark.parametrize("name", PLATES[:4])
def test_a_truncated_file(name, folder):
    content = (DATA / f"{name}.msh").read_bytes()
    for share in (0, 0.05, 0.5, 0.95):
        with pytest.raises(fi.InputError, match=r"cut\.msh cannot be read"):
            fi.read_mesh(written(folder / "cut.msh", content[: int(share * len(content))]))


@pytest.mark.parametrize("name", ["photo.msh", "photo.xdmf", "photo.png"])
def test_a_foreign_or_missing_file(name, folder):
    with pytest.raises(fi.InputError, match="There is no mesh file"):
        fi.read_mesh(folder / name)
    WORLD.barrier()
    with pytest.raises(fi.InputError, match=name):
        fi.read_mesh(written(folder / name, b"\x89PNG\r\n" + bytes(range(256))))


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(fi.InputError, match=r"no boundary 'outlet'\. Known: .*rim.*entrée d'air"):
        fi.read_mesh(DATA / "plate41.msh").ds("outlet")
