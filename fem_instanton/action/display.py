"""Where progress is shown: as lines in a log, and as a bar in a terminal or a notebook."""

import html
import os
import sys
import threading
import time
from dataclasses import dataclass

_PAUSE = 2.0  # seconds between a log's lines of detail, and before a notebook shows a bar
_SILENCE = 4.0  # seconds after which a log says what is being done


@dataclass(frozen=True)
class Snapshot:
    """`share` is that of the work which is done, if that is known."""

    seconds: float
    summary: str
    detail: str
    share: float | None


class Log:
    """Plain lines. `refresh` is called from a thread of its own."""

    def __init__(self) -> None:
        self._said = time.perf_counter()

    @property
    def _silence(self) -> float:
        return time.perf_counter() - self._said

    def say(self, line: str) -> None:
        self._said = time.perf_counter()
        print(line + "\n", end="", flush=True)  # in one piece, as two threads speak

    def mention(self, seconds: float, detail: str) -> None:
        if self._silence > _PAUSE:
            self.say(f"  {seconds:6.0f} s {detail}")

    def refresh(self, now: Snapshot) -> None:
        if self._silence > _SILENCE:
            self.say(f"  {now.seconds:6.0f} s  {now.summary}")

    def close(self) -> None:
        pass


class TerminalBar(Log):
    """Lines stay, above a bar that goes when the work ends."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._console = Console(highlight=False, markup=False, emoji=False)
        self._live = Live(console=self._console, auto_refresh=False, transient=True)
        self._live.start()
        self._console.show_cursor()  # which would stay hidden if the job were killed

    def say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)

    def mention(self, seconds: float, detail: str) -> None:
        pass

    def refresh(self, now: Snapshot) -> None:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        bar = ProgressBar(None if now.share is None else 1, now.share or 0, width=20)
        row = Table.grid(padding=(0, 1))
        row.add_row(bar, f"{now.seconds:.0f} s", now.summary)
        self._live.update(Group(row, Text(now.detail, "dim", no_wrap=True)), refresh=True)

    def close(self) -> None:
        self._live.stop()


class NotebookBar(Log):
    """One output, which each line replaces. The browser's own bar needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        super().__init__()
        self._output, self._line, self._shown = DisplayHandle(), "", False
        self._lock = threading.Lock()

    def _show(self, text: str, bar: str = "") -> None:
        with self._lock:
            data = {"text/plain": text, "text/html": f"{bar} <samp>{html.escape(text)}</samp>"}
            self._output.display(data, raw=True, update=self._shown)
            self._shown = True

    def say(self, line: str) -> None:
        self._line = line.strip()
        self._show(self._line)

    def mention(self, seconds: float, detail: str) -> None:
        pass

    def refresh(self, now: Snapshot) -> None:
        if self._shown or self._silence > _PAUSE:
            value = "" if now.share is None else f' value="{now.share:.3f}"'
            parts = f"{now.seconds:.0f} s", now.summary, now.detail or self._line
            self._show(" | ".join(filter(None, parts)), f"<progress{value}></progress>")

    def close(self) -> None:
        if self._shown:
            self._show(self._line)


def display() -> Log:
    """The one that suits the standard output."""
    # A notebook's kernel replaces that, unless the user has redirected it again.
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return NotebookBar()
    # Open MPI hands its ranks a terminal even if its own output goes to a file.
    plain = "OMPI_COMM_WORLD_SIZE" in os.environ or os.environ.get("TERM") == "dumb"
    return TerminalBar() if sys.stdout and sys.stdout.isatty() and not plain else Log()
