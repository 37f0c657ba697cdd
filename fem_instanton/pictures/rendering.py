"""Off-screen pyvista scenes, returned as images."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.errors import GraphicsError

if TYPE_CHECKING:
    import pyvista

type Colours = dict[str, Any]  # options of pyvista's add_mesh, with `cmap` and `clim`
type Extent = tuple[float, float, float, float]  # left, right, bottom, top
type Layer = tuple[pyvista.DataSet, Colours]

_TRIAL = (
    "import pyvista as p; s = p.Plotter(off_screen=True); s.add_mesh(p.Plane()); s.screenshot()"
)


@functools.cache
def _has_opengl() -> bool:
    """VTK crashes where OpenGL is missing, so another process takes the risk."""
    # conda-forge's EGL does not look in the folder where conda-forge's Mesa announces itself.
    if (own := Path(sys.prefix, "share/glvnd/egl_vendor.d")).is_dir():
        folders = f"/etc/glvnd/egl_vendor.d:/usr/share/glvnd/egl_vendor.d:{own}"
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", folders)
    try:
        trial = subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True, timeout=120)
    except subprocess.TimeoutExpired:
        return False
    return trial.returncode == 0


def require_opengl() -> None:
    if not _has_opengl():
        raise GraphicsError(
            "Fields cannot be drawn, because there is no usable OpenGL. Install OSMesa "
            "(libosmesa6 on Debian and Ubuntu, mesa-libOSMesa on Fedora, mesalib on conda)."
        )


@functools.cache
def _plotter() -> pyvista.Plotter:
    """One plotter serves all scenes, as starting OpenGL takes longer than drawing."""
    import pyvista

    return pyvista.Plotter(off_screen=True)


def render(
    layers: list[Layer], size: tuple[int, int], view: Callable[[pyvista.Plotter], None]
) -> np.ndarray:
    """Draw each dataset with its options of `add_mesh`, from the camera that `view` sets."""
    require_opengl()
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


def flat(dataset: pyvista.DataSet, colours: Colours, extent: Extent | None = None) -> np.ndarray:
    """The image of a dataset in the xy plane. It or its part `extent` fills the image exactly."""
    x0, x1, y0, y1 = extent or dataset.bounds[:4]
    scale = 800 / max(x1 - x0, y1 - y0)
    size = max(8, round(scale * (x1 - x0))), max(8, round(scale * (y1 - y0)))

    def view(plotter: pyvista.Plotter) -> None:
        plotter.view_xy(bounds=(x0, x1, y0, y1, *dataset.bounds[4:]))
        plotter.camera.parallel_scale = (y1 - y0) / 2

    return render([(dataset, colours | {"lighting": False})], size, view)
