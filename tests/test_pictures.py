"""Pictures, datasets and exported series."""

import dataclasses

import basix.ufl
import matplotlib
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from PIL import Image
from support import ROOT, WORLD, bistable, demo, solve
from test_limits import files_up_to
from zoo import PROBLEMS

import fem_instanton as fi
from fem_instanton.pictures import flows, panels, portrait, rendering, sheet, solids
from fem_instanton.pictures.selection import select, selection
from fem_instanton.pictures.time_axis import TimeAxis
from fem_instanton.results.plane import flow_around
from fem_instanton.results.result import Origin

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
    no_gl["__EGL_VENDOR_LIBRARY_FILENAMES"] = ""  # a conda build finds its own EGL regardless
    summary, output = demo("gierer_meinhardt", tmp_path, "--cells", 24, "--steps", 800, env=no_gl)
    assert "libosmesa6" in output and not (tmp_path / "gierer_meinhardt.png").exists()
    assert fi.load(tmp_path / "result.h5").action == summary["action"]


@pytest.fixture
def sheets(monkeypatch):
    """The matplotlib figures that are drawn."""
    made, blank = [], sheet.blank
    monkeypatch.setattr(sheet, "blank", lambda: made.append(blank()) or made[-1])
    return made


def titled(figure, title):
    return [ax for ax in figure.axes if ax.get_title() == title]


def test_waits_take_little_of_a_time_axis_and_the_rest_stays_linear():
    times = np.linspace(0, 100, 1001)
    progress = np.interp(times, [40, 50, 90, 100], [0, 1, 1, 2])  # it moves for a fifth of the time
    axis = TimeAxis.following(times, progress)
    assert np.array(axis.waits) == pytest.approx(np.array([[0, 40], [50, 90]]), abs=0.5)
    places = axis.place(np.array([0, 41, 45, 49, 91, 95, 100]))
    assert places[[0, -1]] == pytest.approx([0, 1])
    assert np.diff(places)[[1, 2, 4]] == pytest.approx(4 / 20 / 1.12, rel=0.05)
    assert axis.time(places) == pytest.approx([0, 41, 45, 49, 91, 95, 100])
    assert not TimeAxis.following(times, times**2).waits


def test_a_map_marks_the_saddle_and_has_its_colours_at_the_right_times(sheets, tmp_path):
    result = fi.transition(bistable(fi.interval(0, 1, cells=4)), start=-1, end=1, progress=False)
    result.plot(tmp_path / "map.png")
    (ax,) = titled(sheets[0], "u")
    (mark,), top = ax.texts, result.legs[0].path.times[-1]
    assert (mark.get_text(), mark.get_position()[1]) == ("saddle", top)
    image, values = np.asarray(ax.images[0].get_array()), result.path.sample([0.5])[:, 0, 0]
    for time in np.linspace(0.05, 0.95, 19) * result.times[-1]:
        height = (ax.transData + ax.transAxes.inverted()).transform((0.5, time))[1]
        share = (np.interp(time, result.times, values) - values.min()) / np.ptp(values)
        expected = matplotlib.colormaps["viridis"](share)[:3]
        assert image[int((1 - height) * len(image)), 400] / 255 == pytest.approx(expected, abs=0.04)
    assert ax.get_yscale() == "function"


@pytest.mark.slow
def test_a_small_nucleus_gets_a_close_view_and_no_noise_panel_is_blank(sheets, tmp_path):
    """A made-up path: a bump at (8, 2) grows to 0.1 while 4 < t < 6, and all flips after t = 15."""
    stored, domain = (
        fi.load(DATA / "version2_transition.h5"),
        fi.rectangle((0, 0), (10, 10), cells=30),
    )
    bump = fem.Function(space := fem.functionspace(domain.mesh, ("Lagrange", 1)))
    bump.interpolate(lambda x: np.exp(-((x[0] - 8) ** 2) - (x[1] - 2) ** 2))
    t = np.linspace(0, 20, 101)
    grown, flipped = np.interp(t, [4, 6], [0, 1]), np.interp(t, [15, 18], [0, 1])
    rows = np.maximum(0.1 * np.outer(grown, bump.x.array), flipped[:, None])
    pushes = np.outer(np.diff(grown), bump.x.array)
    noise = fi.Series(space, t[1:] - 0.1, pushes, ["eta"], signed=True)
    leg = dataclasses.replace(stored.legs[0], path=fi.Series(space, t[:51], rows[:51], ["u"]))
    path = fi.Series(space, t, rows, ["u"])
    parts = {
        "path": path,
        "theta": path,
        "target": None,
        "origin": Origin(),
        "noise": {"eta": noise},
    }
    dataclasses.replace(stored, **parts, action_spent=grown, legs=(leg,)).plot(tmp_path / "n.png")

    (close,) = titled(sheets[0], "u at the saddle")
    left, right, bottom, top = close.images[0].get_extent()
    assert ((left + right) / 2, (bottom + top) / 2) == pytest.approx((8, 2), abs=0.2)
    assert right - left < 5
    image = np.asarray(close.images[0].get_array())
    assert image[400, 400] / 255 == pytest.approx(
        matplotlib.colormaps["viridis"](1.0)[:3], abs=0.05
    )
    times = [float(ax.get_title()[4:]) for ax in sheets[0].axes if ax.get_title()[:4] == "t = "]
    assert len(times) == 6 and min(times) > 4 and max(times) < 6


def test_a_brief_spike_does_not_pale_a_noise():
    space = ramp(fi.interval(0, 1, cells=2), 1).space
    rows = np.vstack([np.ones((999, 3)), np.full(3, 100)])
    (colour,) = panels.colour_maps(fi.Series(space, np.arange(1000.0), rows, ["eta"], signed=True))
    assert colour["clim"] == (-2, 2)


def flow_series():
    """a = t x² and b = t y make a velocity of degree 2, beside p = t (1 + x) of degree 1."""
    mesh = fi.rectangle((0, 0), (1, 1), cells=4).mesh
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    state = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    state.sub(0).interpolate(lambda x: [x[0] ** 2, x[1]])
    state.sub(1).interpolate(lambda x: 1 + x[0])
    times = np.arange(3.0)
    return fi.Series(state.function_space, times, np.outer(times, state.x.array), "abp")


@pytest.mark.parallel
def test_fields_are_chosen_and_derived():
    series, (x, y) = flow_series(), (0.3, 0.55)
    derived = {"a + pb": lambda p, b, a: a + p * b, "sum": lambda *fields: sum(fields)}
    chosen = select(series, selection(series.names, ["p", derived, "a", "b"]))
    assert chosen.names == ("p", "a + pb", "sum", "a", "b")
    values = fi.Series(chosen.space, chosen.times, chosen.array, chosen.names).sample([[x, y]])
    a, b, p = 2 * x**2, 2 * y, 2 * (1 + x)
    assert values[-1, 0] == pytest.approx([p, a + p * b, a + b + p, a, b])
    assert flows.velocities(chosen) == [slice(3, 5)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("q", "no field 'q'. Known: 'a', 'b', 'p'"),
        ([], "at least one"),
        (abs, "functions of the fields by name"),
        ({"r": np.hypot}, "functions of the fields by name"),
        ({"r": lambda q: q}, "no field 'q'"),
        ({"r": lambda a, b: a + 1j * b}, "finite real number"),
        ({"r": lambda a: np.where(a > 1.9, np.nan, a)}, "finite real number"),
    ],
)
def test_a_wrong_choice_of_fields_is_refused(choice, message, folder):
    with pytest.raises(fi.InputError, match=message):
        flow_series().plot(folder / "no.png", fields=choice)


@pytest.mark.parallel
def test_a_transition_is_drawn_in_a_derived_field(sheets, folder):
    result = fi.load(DATA / "version2_transition.h5")
    derived = {"square": lambda *fields: sum(field**2 for field in fields)}
    result.plot(folder / "path.png", fields=derived)
    result.plot_legs(folder / "legs.png", fields=derived)
    assert all("square" in [ax.get_ylabel() for ax in figure.axes] for figure in sheets)


@pytest.mark.filterwarnings("error")
def test_any_name_stays_text(sheets, tmp_path):
    names = [r"$\bm{u}$", "<u> & v", "a$", "b$", "_c", r"5\$ or 5%", "$x^$", "42", r"$\psi$"]
    space = fem.functionspace(fi.interval(0, 1, cells=1).mesh, ("DG", 0, (len(names),)))
    rows = np.outer([0, 1], np.ones(len(names)))
    fi.Series(space, np.arange(2.0), rows, names).plot(tmp_path / "names.svg")
    texts = [text.get_text() for text in sheets[0].axes[0].get_legend().get_texts()]
    assert [matplotlib.cbook.is_math_text(text) for text in texts] == [False] * 8 + [True]
    assert [text.replace(r"\$", "$").strip("\u200b") for text in texts] == names


@pytest.mark.parametrize("count", [0, 10**6])
def test_an_absurd_number_of_snapshots_is_refused(count, tmp_path):
    with pytest.raises(fi.InputError, match=f"times, not {count}"):
        flow_series().plot(tmp_path / "no.png", times=np.zeros(count))


@pytest.mark.parametrize("method", ["animate", "viewer"])
def test_an_absurd_number_of_frames_is_refused(method, tmp_path):
    file = [tmp_path / "no.gif"] if method == "animate" else []
    with pytest.raises(fi.InputError, match="frames must be at most"):
        getattr(flow_series(), method)(*file, frames=10**12)


def test_an_auxiliary_field_is_drawn_only_on_request(sheets, tmp_path):
    domain = fi.interval(0, 1, cells=4)
    state = fem.Function(space := fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    (u, s), (v, w), dx = state, ufl.TestFunction(space), domain.dx
    forms = {"drift": ((2 * u - s) * w - s * v) * dx, "forcing": fi.white_noise(domain) * v * dx}
    model = fi.Model(state, mass=u * v * dx, names=["u", "s"], **forms)
    end = fi.Event(u * dx, threshold=1)
    solve(fi.Problem(model, start=0, end=end, T=1, steps=20)).save(tmp_path / "result.h5")
    for fields in (None, ["s"]):
        fi.load(tmp_path / "result.h5").plot(tmp_path / "result.png", fields=fields)
    drawn = [[name for name in "us" if titled(figure, name)] for figure in sheets]
    assert drawn == [["u"], ["s"]]


def test_a_full_disk_leaves_the_old_pdf_whole(tmp_path):
    result, file = fi.load(DATA / "version1.h5"), tmp_path / "history.pdf"
    result.plot_history(file)
    old = file.read_bytes()
    with files_up_to(2000), pytest.raises(fi.InputError, match=r"history\.pdf"):
        result.plot_history(file)
    assert file.read_bytes() == old
