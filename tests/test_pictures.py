"""Pictures, datasets and exported series."""

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from PIL import Image
from support import ROOT, WORLD, demo, solve
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.pictures import panels, rendering

DATA = ROOT / "tests" / "data"
pytestmark = pytest.mark.filterwarnings("ignore::fem_instanton.ResultWarning")


def ramp(domain, degree=2):
    """f = t (x + 2y + 3z), which every mesh represents exactly."""
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", degree)))
    function.interpolate(lambda x: [1, 2, 3] @ x)
    times = np.linspace(0, 1, 5)
    return fi.Series(function.function_space, times, np.outer(times, function.x.array), ["f"])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "size"),
    [("plate41", 2), ("plate_quads", 2), ("drum_tets", np.pi), ("drum_hexes", np.pi)],
)
def test_pyvista_reads_an_exported_series_back(name, size, folder):
    ramp(fi.read_mesh(DATA / f"{name}.msh")).export(folder / "série 1.pvd")
    reader = pyvista.get_reader(folder / "série 1.pvd")
    assert reader.time_values == [0, 0.25, 0.5, 0.75, 1]
    reader.set_active_time_value(0.5)
    grid = reader.read()[0]
    assert grid["f"] == pytest.approx(0.5 * grid.points @ [1, 2, 3])
    sizes = grid.compute_cell_sizes()["Area" if "plate" in name else "Volume"]
    assert abs(sizes).sum() == pytest.approx(size, rel=0.05)


@pytest.mark.parallel
def test_seams_and_borders_between_ranks_leave_no_trace():
    domain = fi.rectangle((0, 0), (2, 1), cells=(6, 4), periodic=True)
    if (grid := ramp(domain, 1).dataset()) is not None:
        assert (grid.n_points, grid.n_cells) == (7 * 5, 6 * 4 * 2)
        assert grid.compute_cell_sizes()["Area"] == pytest.approx(2 / grid.n_cells)
    assert (grid is None) == (WORLD.rank > 0)


def test_a_rendered_field_has_its_values_in_the_right_places():
    grid = ramp(fi.rectangle((0, 0), (2, 1), cells=3)).dataset()
    image = rendering.flat(grid, {"scalars": "f", "cmap": "gray", "clim": (0, 4)})
    y, x = np.meshgrid(np.linspace(1, 0, 400), np.linspace(0, 2, 800), indexing="ij")
    assert np.abs(image[..., 0] / 255 - (x + 2 * y) / 4)[2:-2, 2:-2].max() < 0.02


@pytest.mark.parallel
def test_colours_are_fixed_over_time_and_centred_for_noise():
    result = fi.load(DATA / "version1.h5")
    (path,), (noise,) = map(panels.colour_maps, (result.path, result.noise["eta"]))
    assert path["clim"] == pytest.approx((0, 1), abs=1e-3)
    assert noise["cmap"] == "RdBu_r" and noise["clim"][0] == -noise["clim"][1] < -2


def is_drawn(file):
    pixels = np.asarray(Image.open(file).convert("RGB"), int)
    return (np.ptp(pixels, axis=2) > 30).mean() > 0.002  # some of it is in colour


@pytest.mark.parallel
@pytest.mark.parametrize("build", PROBLEMS if WORLD.size == 1 else PROBLEMS[::5])
def test_every_kind_of_result_is_drawn(build, folder):
    result = solve(build(WORLD), max_iterations=5)
    result.plot(folder / "result.png")
    assert is_drawn(folder / "result.png")


@pytest.mark.parallel
def test_histories_own_axes_and_animations(folder):
    result = fi.load(DATA / "version1.h5")
    result.plot_history(folder / "history.png")
    with fi.figure(folder / "own.png") as figure:
        result.theta.plot(ax=figure and figure.subplots(), times=[0.5])
    result.path.animate(folder / "path.gif", frames=3)
    assert all(is_drawn(folder / name) for name in ("history.png", "own.png", "path.gif"))
    assert Image.open(folder / "path.gif").n_frames == 3


def test_without_opengl_the_numbers_are_saved_and_the_cure_is_named(tmp_path):
    for name in ("EGL.so", "EGL.so.1", "OSMesa.so", "OSMesa.so.6", "OSMesa.so.8"):
        (tmp_path / f"lib{name}").touch()  # found first, and cannot be loaded
    no_gl = {"LD_LIBRARY_PATH": str(tmp_path), "DISPLAY": ""}
    summary, output = demo("gierer_meinhardt", tmp_path, "--cells", 24, "--steps", 800, env=no_gl)
    assert "libosmesa6" in output and not (tmp_path / "gierer_meinhardt.png").exists()
    assert fi.load(tmp_path / "result.h5").action == summary["action"]
