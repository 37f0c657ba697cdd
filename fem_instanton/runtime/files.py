"""Output that is either complete or absent."""

import contextlib
import glob
import os
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from .errors import InputError
from .parallel import Comm, on_root

type File = str | os.PathLike[str]


def writable(comm: Comm, folder: File) -> Path:
    """Create `folder` if need be, and make sure that files can be written there."""

    def check() -> None:
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"The folder {folder} cannot be written: {error.strerror}.") from None

    on_root(comm, check)
    return Path(folder)


@contextlib.contextmanager
def atomically(comm: Comm, file: File) -> Iterator[Path]:
    """Give rank 0 a path to write, which takes the place of `file` if all went well."""
    file = Path(file)
    if on_root(comm, file.is_dir):
        raise InputError(f"{file} is a folder; give the name of a file.")
    prefix = f".{file.stem}.partial.{platform.node()}."
    temporary = writable(comm, file.parent) / f"{prefix}{os.getpid()}{file.suffix}"

    def commit() -> None:
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(file)
        for left in file.parent.glob(glob.escape(prefix) + "*"):  # by runs that were killed
            pid = left.name.removeprefix(prefix).partition(".")[0]
            if pid.isdigit() and not psutil.pid_exists(int(pid)):
                left.unlink(missing_ok=True)

    try:
        yield temporary
        on_root(comm, commit)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error}.") from None
    finally:
        if comm.rank == 0:
            temporary.unlink(missing_ok=True)
