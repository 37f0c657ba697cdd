"""Output that is either complete or absent."""

import contextlib
import glob
import io
import os
import platform
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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


class PatientFile(io.FileIO):
    """A new file whose writes never fail, for a library that would crash if they did.

    What the disk refuses is kept in memory, so call `check` often, and at the end.
    """

    def __init__(self, file: Path) -> None:
        super().__init__(file, "w+")
        self._failure: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while done < len(view) and not self._failure:
                done += super().write(view[done:])
        except OSError as error:
            self._failure = error.with_traceback(None)
        if self._failure:
            self._refused.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for at, data in self._refused:
            first, last = max(at, start), min(at + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - at : last - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error.with_traceback(None)
            return size or 0


@contextlib.contextmanager
def atomically(comm: Comm, file: File) -> Iterator[Path]:
    """Give rank 0 a path to write, which takes the place of `file` if all went well."""
    file = Path(file)
    if on_root(comm, file.is_dir):
        raise InputError(f"{file} is a folder; give the name of a file.")
    prefix = f".{file.stem[:40]}.partial.{platform.node()}."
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
        raise InputError(f"{file} cannot be written: {error.strerror or error}.") from None
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                temporary.unlink()
