"""What surrounds any long search: PETSc's options, progress, checkpoints and the user's monitor."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ..runtime.errors import InputError, positive
from ..runtime.files import File
from ..runtime.options import Options, petsc_defaults
from ..runtime.parallel import Comm, one_thread, together
from .checkpoints import Checkpoints
from .journal import Journal, Row

type Monitor = Callable[[Row], object]


@dataclass
class Supervisor:
    journal: Journal
    checkpoints: Checkpoints | None = None
    monitor: Monitor | None = None

    def notify(self, comm: Comm, row: Row) -> None:
        if self.monitor:
            with together(comm):
                self.monitor(row)

    @contextlib.contextmanager
    def checkpointing(
        self,
        comm: Comm,
        file: File | None,
        interval: float,
        resume: bool,
        identity: Mapping[str, object],
    ) -> Iterator[None]:
        """`identity` holds the plain facts that a checkpoint must share with the problem."""
        if file is None:
            if resume:
                raise InputError("resume needs the checkpoint file to resume from.")
            yield
            return
        self.checkpoints = Checkpoints(
            comm, file, positive("checkpoint_interval", interval), dict(identity)
        )
        with self.checkpoints.in_use(resume):
            yield


@contextlib.contextmanager
def supervised(
    comm: Comm, progress: bool, petsc_options: Options | None = None, monitor: Monitor | None = None
) -> Iterator[Supervisor]:
    journal = Journal(bool(progress) and comm.rank == 0)
    with petsc_defaults(petsc_options), one_thread(), journal.shown():
        yield Supervisor(journal, monitor=monitor)
