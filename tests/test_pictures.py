"""Pictures, datasets and exported series."""

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from matplotlib.figure import Figure
from PIL import Image
from support import ROOT, WORLD, demo, solve
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.pictures import panels, portrait, rendering, solids
from fem_instanton.results.plane import flow_around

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


def test_a_pdf_has_type_that_journals_accept(tmp_path):
    fi.load(DATA / "version1.h5").plot_history(tmp_path / "history.pdf")
    content = (tmp_path / "history.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content  # embedded TrueType


def test_variables_of_unlike_sizes_get_axes_of_their_own():
    t = np.linspace(0, 1, 9)
    assert panels.alike(np.array([t, 1000 * t, 1 - t, 300 + t])) == [[0, 2], [1], [3]]


@pytest.mark.parallel
def test_a_portrait_finds_the_fixed_points_and_the_separatrix():
    """With s = x − y², s' = s − s³ and y' = −y, so the basins meet on the parabola x = y²."""
    model = fi.sde(
        ["x", "y"], drift=lambda x, y: [(x - y**2) - (x - y**2) ** 3 - 2 * y**2, -y], sigma=1
    )
    runs = [fi.simulate(model, start, T=0.01, steps=1) for start in ([-1, -0.5], [1, 0.5])]
    path = fi.Series(runs[0].space, np.arange(2.0), np.array([r.array[0] for r in runs]), "xy")
    flow = flow_around(path, path, model)
    left, saddle, right = sorted(flow.fixed_points(), key=lambda at: at[0])
    found = [flow.point(at) for at in (left, saddle, right)]
    assert found == pytest.approx(np.array([[-1, 0], [0, 0], [1, 0]]), abs=0.01)
    x, y = np.vstack(flow.separatrices(saddle)).T
    assert x == pytest.approx(y**2, abs=0.02) and min(y.max(), -y.min()) > 0.8
    with pytest.raises(fi.InputError, match="Model of this result"):
        flow_around(path, path, fi.sde(["z"], drift=lambda z: -z, sigma=1))


@pytest.mark.parametrize(("momentum", "height"), [(1e-4, 2.4), (1e4, 1.7e-4)])
def test_a_portrait_magnifies_small_units_but_no_residue(momentum, height):
    space = fi.sde(["x", "y"], drift=lambda x, y: [-x, -y], sigma=1).forms.state.function_space
    path, theta = (
        fi.Series(space, np.arange(2.0), np.array(rows), "xy")
        for rows in ([[-1, 0], [1, 1e-4]], [[1, momentum]] * 2)
    )
    assert np.ptp(portrait.window(path, theta)[1]) == pytest.approx(height)


def test_a_body_fills_its_image():
    grid = ramp(fi.box((0, 0, 0), (4, 1, 1), cells=2), 1).dataset()
    ax = Figure().subplots()
    solids.show(ax, grid, [grid], {"scalars": "f"})
    body = ax.images[0].get_array().min(2) < 250
    assert body.any(0).mean() > 0.95 and body.any(1).mean() > 0.95


def test_a_box_shows_its_twelve_edges_and_none_of_its_cells(monkeypatch):
    drawn = []
    monkeypatch.setattr(rendering, "render", lambda layers, *_: drawn.extend(layers) or np.eye(2))
    solids.show(
        Figure().subplots(), ramp(fi.box((0, 0, 0), (1, 1, 1), cells=3), 1).dataset(), [], {}
    )
    assert drawn[1][0].compute_cell_sizes()["Length"].sum() == pytest.approx(12, rel=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_slider_moves_through_time(dim, monkeypatch):
    monkeypatch.setattr(pyvista, "OFF_SCREEN", True)
    corners = (0, 1) if dim == 1 else ((0,) * dim, (1,) * dim)
    plotter = ramp((fi.interval, fi.rectangle, fi.box)[dim - 1](*corners, cells=2), 1).viewer()
    (slider,) = plotter.widgets.slider_widgets
    for time in (1, 0.75):
        slider.GetRepresentation().SetValue(time)
        slider.InvokeEvent("InteractionEvent")
        assert plotter.meshes[0]["f"].max() == pytest.approx(time * sum([1, 2, 3][:dim]))
    assert np.ptp(plotter.screenshot(), axis=2).max() > 30
    plotter.close()


def test_without_opengl_the_numbers_are_saved_and_the_cure_is_named(tmp_path):
    for name in ("EGL.so", "EGL.so.1", "OSMesa.so", "OSMesa.so.6", "OSMesa.so.8"):
        (tmp_path / f"lib{name}").touch()  # found first, and cannot be loaded
    no_gl = {"LD_LIBRARY_PATH": str(tmp_path), "DISPLAY": ""}
    summary, output = demo("gierer_meinhardt", tmp_path, "--cells", 24, "--steps", 800, env=no_gl)
    assert "libosmesa6" in output and not (tmp_path / "gierer_meinhardt.png").exists()
    assert fi.load(tmp_path / "result.h5").action == summary["action"]
