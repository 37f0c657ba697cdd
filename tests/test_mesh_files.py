"""Mesh files as people save them."""

import codecs
import unicodedata

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from support import ROOT, WORLD, integral

import fem_instanton as fi

pytestmark = pytest.mark.parallel
DATA = ROOT / "tests" / "data"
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
