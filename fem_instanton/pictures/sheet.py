"""A matplotlib figure that one rank draws."""

import contextlib
from collections.abc import Iterator
from os import PathLike
from typing import Any

from mpi4py import MPI

from ..runtime.errors import InputError
from ..runtime.files import atomically
from ..runtime.parallel import Comm, await_all, together

_DPI = 130


@contextlib.contextmanager
def figure(
    file: str | PathLike[str] | None = None, *, comm: Comm = MPI.COMM_WORLD
) -> Iterator[Any]:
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
                yield (sheet := blank())
                if temporary.suffix[1:].lower() not in sheet.canvas.get_supported_filetypes():
                    raise InputError(
                        f"A picture needs a suffix such as .png or .pdf, unlike {file}."
                    )
                sheet.savefig(temporary, dpi=_DPI)
            else:
                from matplotlib import pyplot

                yield pyplot.figure(layout="constrained")
                pyplot.show()


def blank() -> Any:
    from matplotlib.figure import Figure

    return Figure(layout="constrained")
