"""The work done on each climb: for progress, for the result's history, and for checkpoints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..action.iterate import Iterate
from ..action.journal import COLUMNS, Journal
from ..action.minimum import ExitProblem, MinimumAction, Observer
from ..action.search import Search
from ..action.supervisor import Supervisor
from ..action.terminal import Standing
from ..dynamics.attractors import Attractor
from ..dynamics.flow import Flow
from ..placement.pool import TaskPool
from .saved import ClimbState, content_of


class SearchState:
    """Climbs are known by names that a resumed run gives to the same ones.

    While it `saves` no checkpoints, it still heeds signals.
    """

    def __init__(self, flow: Flow, pool: TaskPool, supervisor: Supervisor) -> None:
        self.flow, self.pool, self.supervisor, self.saves = flow, pool, supervisor, True
        self.journal = supervisor.journal
        self.climbs: dict[str, ClimbState] = {}
        self._homes: dict[str, Attractor] = {}

    @property
    def sweeps(self) -> int:
        return sum(climb.sweeps for climb in self.climbs.values())

    def __contains__(self, name: str) -> bool:
        """Whether a climb has begun."""
        return name in self.climbs and self.climbs[name].iterate is not None

    def __getitem__(self, name: str) -> Iterate:
        """The latest iterate of a climb that has begun."""
        iterate = self.climbs[name].iterate
        assert iterate
        return iterate

    def core(self, name: str, problem: ExitProblem, flow: Flow | None = None) -> MinimumAction:
        """One that books its work under `name`. The iterates on another `flow` are not kept."""
        self._homes[name] = problem.home
        return MinimumAction(flow or self.flow, problem, self.recorder(name, flow is None))

    def recorder(self, name: str, keeps: bool = True) -> Observer:
        self.climbs.setdefault(name, ClimbState())
        return _Recorder(self, name, keeps)

    def begin(
        self, name: str, problem: ExitProblem, first: Callable[[MinimumAction], Iterate]
    ) -> None:
        """Make the `first` iterate of a climb, unless a checkpoint has given one."""
        core = self.core(name, problem)
        core.observer.finished_round(self[name] if name in self else first(core))

    def map[T](self, work: Callable[[str], T], names: Sequence[str]) -> list[T]:
        """Share out work on some climbs, and tell all ranks how those stand afterwards."""
        with self.journal.doing("minimising the action"):
            done = self.pool.map(lambda name: (work(name), self.climbs.get(name)), names)
        self.climbs |= {name: climb for name, (_, climb) in zip(names, done) if climb}
        return [result for result, _ in done]

    def gather(self) -> None:
        """Learn how far the other ranks' climbs had got when they were stopped, and save that."""
        for climbs in self.pool.comm.allgather(self.climbs) if self.pool.comm.size > 1 else []:
            for name, climb in climbs.items():
                if name not in self.climbs or climb.sweeps > self.climbs[name].sweeps:
                    self.climbs[name] = climb
        self.offer(force=True)

    def show_best(self, name: str) -> None:
        """The least action of the climbs from the same attractor as this one."""
        rivals = (
            n for n in self.climbs if n in self and self._homes.get(n) is self._homes.get(name)
        )
        actions = [self[rival].action for rival in rivals if not self[rival].horizon_too_short]
        self.journal.best = min(actions, default=self.journal.best)

    def work(self) -> Journal:
        """That of the climbs one after the other, each as a level."""
        rows, spent = [], 0.0
        for level, climb in enumerate(self.climbs.values()):
            rows += [[level, spent + row[1], *row[2:]] for row in climb.rows]
            spent += climb.sweeps / 2
        return Journal(False, self.sweeps, rows, self.journal.began)

    def offer(self, force: bool = False) -> None:
        """A chance to write a checkpoint, and to stop at a signal."""
        if checkpoints := self.supervisor.checkpoints:
            writes, seconds = self.saves and self.pool.comm.rank == 0, self.journal.seconds
            content = (lambda: content_of(self.flow, self.climbs, seconds)) if writes else None
            checkpoints.offer(self.flow.discrete.domain, content, force)


@dataclass(frozen=True)
class _Recorder(Observer):
    state: SearchState
    name: str
    keeps: bool

    def swept(self) -> None:
        self.state.climbs[self.name].sweeps += 1

    def iterated(self, search: Search, standing: Standing, cost: float, slope: float) -> None:
        state, climb = self.state, self.state.climbs[self.name]
        level = list(state.climbs).index(self.name)
        row = state.journal.report(level, state.sweeps, search, standing, cost, slope)
        own = row | {"gradient_evaluations": climb.sweeps / 2}
        climb.rows.append([own[column] for column in COLUMNS])
        state.offer()
        state.supervisor.notify(search.sweeps.comm, row)

    def finished_round(self, iterate: Iterate) -> None:
        self.state.climbs[self.name].iterate, grid = iterate if self.keeps else None, iterate.grid
        self.state.show_best(self.name)
        steps = f"{grid.steps} {'implicit' if grid.implicit else 'linear'} steps"
        self.state.journal.now_and_then(f"T = {grid.T:.4g} in {steps}: action {iterate.action:.6g}")
