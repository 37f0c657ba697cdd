"""Checkpoints: written by elapsed time and on a signal, and refused for another problem."""

import contextlib
import pathlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

from ..results import storage
from ..results.series import Path
from ..runtime.errors import Error, InputError, Interrupted
from ..runtime.files import writable
from ..runtime.parallel import Comm, on_root, warn
from .guesses import Guess
from .levels import Level


class Checkpoints:
    """`identity` holds the plain facts of a problem, by which a mismatch is named."""

    def __init__(self, comm: Comm, file: Path, interval: float, identity: dict[str, Any]) -> None:
        self.comm, self.file, self.interval, self.identity = comm, file, interval, identity
        self._written = self._asked = time.monotonic()
        self._signal = 0
        writable(comm, pathlib.Path(file).parent)

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Put off SIGTERM and Ctrl-C until the next iterate is saved. A second one acts at once."""

        def note(number: int, _: Any) -> None:
            self._signal = number
            signal.signal(number, before[number])

        main = threading.current_thread() is threading.main_thread()
        numbers = [signal.SIGTERM, signal.SIGINT] if main else []
        before: dict[int, Any] = {n: signal.signal(n, note) or signal.SIG_DFL for n in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
        self._stop(self.comm.allreduce(self._signal, MPI.MAX))  # one that came after the last offer

    def _stop(self, number: int) -> None:
        if number > 1:  # a signal; 1 stands for a checkpoint that is due
            raise Interrupted(number, f"The search is saved in {self.file}, ready to resume.")

    def set_aside(self) -> None:
        """Keep an earlier search, in case that the wish to resume it was forgotten."""

        def rename() -> None:
            if (file := pathlib.Path(self.file)).exists():
                if storage.holds(file, "result"):
                    raise InputError(f"The checkpoint would overwrite the result in {file}.")
                file.replace(file.with_stem(file.stem + ".previous"))

        on_root(self.comm, rename)

    def offer(self, level: Level, state: Any, force: bool = False) -> None:
        """Save the level's iterate and `state()`, if the next offer would come too late."""
        now = time.monotonic()
        due = force or 2 * now - self._asked - self._written >= self.interval
        number = level.comm.allreduce(self._signal or int(due), MPI.MAX)
        if number:
            guess = Guess.of_level(level)
            noises = {str(i): series for i, series in enumerate(guess.noises)}
            content = {"path": guess.path, "noise": noises, "shift": guess.shift}
            content |= {"problem": self.identity, **state()}
            try:
                storage.write(self.file, "checkpoint", level.d.domain, content)
            except InputError as error:  # a full disk must not end a search that can go on
                if number > 1:
                    raise Error(f"The search was stopped, and is not saved. {error}") from None
                warn(level.comm, f"There is no new checkpoint. {error}")
            self._written = now
        self._asked = time.monotonic()
        self._stop(number)

    def read(self) -> tuple[Guess, dict[str, Any]] | None:
        """The saved iterate and state, if there is a file."""
        if not on_root(self.comm, pathlib.Path(self.file).exists):
            return None
        content = storage.read(self.file, "checkpoint", self.comm)[1]
        saved = content["problem"]
        for name in {**saved, **self.identity}:
            if saved.get(name) != self.identity.get(name):
                raise self.foreign(
                    f"{name} is {saved.get(name)} there, and {self.identity.get(name)} here"
                )
        return Guess(content["path"], list(content["noise"].values()), content["shift"]), content

    def foreign(self, difference: str) -> InputError:
        return InputError(f"The checkpoint {self.file} belongs to another problem: {difference}.")
