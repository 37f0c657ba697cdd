"""A matplotlib figure that one rank draws."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.files import File, atomically
from ..runtime.parallel import Comm, await_all, together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI, _PRINT_DPI = 130, 200  # the second is that of the images within a vector file
# A figure is 11 inches wide, or half that. Set at 7 inches, or in a column, its type has 8 points.
_STYLE: dict[Any, Any] = {
    "font.size": 13,
    "axes.titlesize": "medium",
    "figure.titlesize": "large",
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "legend.fontsize": 12,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "ps.fonttype": 42,
}


def style() -> contextlib.AbstractContextManager[None]:
    """Our settings, wherever the user has left matplotlib's own."""
    import matplotlib

    ours = {
        k: v for k, v in _STYLE.items() if matplotlib.rcParams[k] == matplotlib.rcParamsDefault[k]
    }
    return matplotlib.rc_context(ours)


@contextlib.contextmanager
def figure(file: File | None = None, *, comm: Comm = MPI.COMM_WORLD) -> Iterator[Figure | None]:
    """Give rank 0 a matplotlib figure, and the others None; then save it, or else show it.

    The other ranks sleep meanwhile, so gather what you draw, with `sample`, beforehand.
    """
    await_all(comm)
    with contextlib.ExitStack() as stack:
        temporary = None if file is None else stack.enter_context(atomically(comm, file))
        with together(comm):
            if comm.rank:
                yield None
            elif temporary:
                with style():
                    yield (sheet := blank())
                    kind = temporary.suffix[1:].lower()
                    if kind not in sheet.canvas.get_supported_filetypes():
                        raise InputError(
                            f"A picture needs a suffix such as .png or .pdf, unlike {file}."
                        )
                    # In memory first: on a full disk, the PDF backend hides the OSError.
                    dpi = _PRINT_DPI if kind in ("pdf", "svg", "eps") else _DPI
                    sheet.savefig(content := io.BytesIO(), format=kind, dpi=dpi)
                    temporary.write_bytes(content.getvalue())
            else:
                from matplotlib import pyplot

                # First, as a notebook's backend makes settings that must outlast ours.
                sheet = pyplot.figure(layout="constrained")
                with style():
                    yield sheet
                    pyplot.show()


def blank() -> Figure:
    from matplotlib.figure import Figure

    return Figure(layout="constrained")
