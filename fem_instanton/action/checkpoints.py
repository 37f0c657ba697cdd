"""Checkpoints: written by elapsed time and on a signal, and refused for another problem."""

import contextlib
import pathlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType

from mpi4py import MPI

from ..domains.domain import Domain
from ..results import storage
from ..results.storage import Content
from ..runtime.errors import Error, InputError, Interrupted
from ..runtime.files import File, writable
from ..runtime.parallel import Comm, on_root, warn
from ..runtime.signals import end_briefly_on_sigterm


class Checkpoints:
    """`identity` holds the plain facts of a problem, by which a mismatch is named."""

    def __init__(self, comm: Comm, file: File, interval: float, identity: Content) -> None:
        self.comm, self.file, self.interval, self.identity = comm, file, interval, identity
        self._written = self._asked = time.monotonic()
        self._signal = 0
        writable(comm, pathlib.Path(file).parent)

    @contextlib.contextmanager
    def _on_signals(self) -> Iterator[None]:
        """Put off a signal to stop until the next iterate is saved. A second one acts at once."""

        def note(number: int, _: FrameType | None) -> None:
            self._signal = number
            signal.signal(number, before[signal.Signals(number)])

        main = threading.current_thread() is threading.main_thread()
        numbers = [signal.SIGTERM, signal.SIGINT] if main else []
        if main and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
            numbers.append(signal.SIGUSR1)  # which Open MPI passes on with no kill to follow
        before = {n: signal.signal(n, note) or signal.SIG_DFL for n in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            end_briefly_on_sigterm()
        self._stop(self.comm.allreduce(self._signal, MPI.MAX))  # one that came after the last offer

    @contextlib.contextmanager
    def in_use(self, resume: bool) -> Iterator[None]:
        """Heed signals, and set an earlier search aside unless it is to be resumed."""
        with self._on_signals():
            if not resume:
                self._set_aside()
            yield

    def _stop(self, number: int) -> None:
        if number > 1:  # a signal; 1 stands for a checkpoint that is due
            raise Interrupted(number, f"The search is saved in {self.file}, ready to resume.")

    def _set_aside(self) -> None:
        """Keep an earlier search, in case that the wish to resume it was forgotten."""

        def rename() -> None:
            if (file := pathlib.Path(self.file)).exists():
                if storage.holds(file, "result") or storage.holds(file, "curve"):
                    raise InputError(f"The checkpoint would overwrite the result in {file}.")
                file.replace(file.with_stem(file.stem + ".previous"))

        on_root(self.comm, rename)

    def offer(
        self,
        domain: Domain,
        content: Callable[[], Content] | None,
        force: bool = False,
        timed: bool = True,
    ) -> None:
        """Save `content()`, if the next offer would come too late. Collective on `domain`.

        A rank that has nothing to save only heeds signals. If not `timed`, only they save.
        """
        now = time.monotonic()
        due = force or (timed and 2 * now - self._asked - self._written >= self.interval)
        number = domain.comm.allreduce(self._signal or int(due), MPI.MAX)
        if number and content:
            try:
                storage.write(
                    self.file, "checkpoint", domain, {"problem": self.identity, **content()}
                )
            except InputError as error:  # a full disk must not end a search that can go on
                if number > 1:
                    raise Error(f"The search was stopped, and is not saved. {error}") from None
                warn(domain.comm, f"There is no new checkpoint. {error}")
            self._written = now
        self._asked = time.monotonic()
        self._stop(number)

    def read(self, comm: Comm) -> Content | None:
        """What was saved, if there is a file."""
        if not on_root(comm, pathlib.Path(self.file).exists):
            return None
        content = storage.read(self.file, "checkpoint", comm)[1]
        saved = content["problem"]
        for name in {**saved, **self.identity}:
            if saved.get(name) != self.identity.get(name):
                raise self.foreign(
                    f"{name} is {saved.get(name)} there, and {self.identity.get(name)} here"
                )
        return content

    def foreign(self, difference: str) -> InputError:
        return InputError(f"The checkpoint {self.file} belongs to another problem: {difference}.")
