"""Off-screen pyvista scenes, returned as images."""

import functools
import subprocess
import sys
from typing import Any

import numpy as np

from ..runtime.errors import GraphicsError

_TRIAL = (
    "import pyvista as p; s = p.Plotter(off_screen=True); s.add_mesh(p.Plane()); s.screenshot()"
)


@functools.cache
def _has_opengl() -> bool:
    """VTK crashes where OpenGL is missing, so another process takes the risk."""
    try:
        trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False
    return trial.returncode == 0


@functools.cache
def _plotter() -> Any:
    """One plotter serves all scenes, as starting OpenGL takes longer than drawing."""
    import pyvista

    return pyvista.Plotter(off_screen=True)


def render(
    layers: list[tuple[Any, dict[str, Any]]], size: tuple[int, int], view: Any
) -> np.ndarray:
    """Draw each dataset with its options of `add_mesh`, from the camera that `view` sets."""
    if not _has_opengl():
        raise GraphicsError(
            "Fields cannot be drawn, because there is no usable OpenGL. Install OSMesa "
            "(libosmesa6 on Debian and Ubuntu, mesa-libOSMesa on Fedora, mesalib on conda)."
        )
    import pyvista

    with pyvista.vtk_verbosity("error"):  # VTK warns of every window system that it tries
        plotter = _plotter()
        plotter.clear_actors()
        plotter.window_size, plotter.background_color = size, "white"
        for dataset, options in layers:
            if dataset.n_points:
                plotter.add_mesh(dataset, show_scalar_bar=False, render=False, **options)
        plotter.enable_parallel_projection()
        view(plotter)
        plotter.render()
        return plotter.screenshot(return_img=True)


def flat(dataset: Any, colours: dict[str, Any]) -> np.ndarray:
    """The image of a dataset in the xy plane, which fills it exactly."""
    x0, x1, y0, y1, _, _ = dataset.bounds
    scale = 800 / max(x1 - x0, y1 - y0)
    size = max(8, round(scale * (x1 - x0))), max(8, round(scale * (y1 - y0)))

    def view(plotter: Any) -> None:
        plotter.view_xy()
        plotter.camera.parallel_scale = (y1 - y0) / 2

    return render([(dataset, colours | {"lighting": False})], size, view)


def solid(body: Any, parts: Any, colours: dict[str, Any]) -> np.ndarray:
    """The image of `parts` inside a translucent `body`, with its empty margins cut off."""
    shell = body.extract_surface(algorithm="dataset_surface")
    layers: list[tuple[Any, dict[str, Any]]] = [
        (shell, {"color": "grey", "opacity": 0.12, "smooth_shading": True}),
        (
            shell.extract_feature_edges(40, non_manifold_edges=False, manifold_edges=False),
            {"color": "grey"},
        ),
        (parts, colours | {"ambient": 0.45, "diffuse": 0.6}),
    ]

    def view(plotter: Any) -> None:
        plotter.view_vector((-0.6, -1, 1.1), viewup=(0, 0, 1), bounds=body.bounds)

    image = render(layers, (700, 700), view)
    rows, columns = (np.flatnonzero((image < 250).any(axis=(axis, 2))) for axis in (1, 0))
    return image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
