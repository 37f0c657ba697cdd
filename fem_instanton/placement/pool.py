"""The ranks that work on a transition: all on one mesh, or each on a copy of a small one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..runtime.limits import enforced
from ..runtime.parallel import Comm, together


@dataclass(frozen=True)
class TaskPool:
    """`comm` has one rank for each copy of the mesh. All go through the same steps."""

    comm: Comm

    def map[T, R](self, work: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """Share out the `tasks`. No result may depend on what its copy has done before."""
        if self.comm.size == 1:
            return [work(task) for task in tasks]
        with together(self.comm), enforced():
            mine = {i: work(tasks[i]) for i in range(self.comm.rank, len(tasks), self.comm.size)}
        done = {i: result for part in self.comm.allgather(mine) for i, result in part.items()}
        return [done[i] for i in range(len(tasks))]
