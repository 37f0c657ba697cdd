"""An end on SIGTERM with one line, where PETSc would report a crash."""

import functools
import signal
import threading
from typing import Any

from mpi4py import MPI

from .compiler import cached, compile_library, load_library
from .errors import Error

# A handler in Python would never run in a rank that waits in MPI, or in a long factorisation.
_SOURCE = r"""
#include <signal.h>
#include <unistd.h>

static int speaks, process;

static void stop(int number) {
  static const char line[] = "Stopped by SIGTERM.\n";
  if (getpid() == process) {  // and not a child that it has forked
    if (speaks) (void)!write(STDERR_FILENO, line, sizeof line - 1);
    else sleep(1);  // the launcher kills all ranks as soon as one has ended
  }
  _exit(128 + number);
}

void handle_sigterm(int rank) {
  speaks = rank == 0, process = getpid();
  signal(SIGTERM, stop);
}
"""


@functools.cache
def _library() -> Any:
    try:
        folder = cached(MPI.COMM_SELF, _SOURCE, lambda folder: compile_library(folder, _SOURCE))
    except Error:  # a stored result can be opened with no compiler
        return None
    return load_library(folder / "code.so")


def end_briefly_on_sigterm() -> None:
    """Take the signal from PETSc. A handler that the program has set in Python comes first."""
    if threading.current_thread() is not threading.main_thread():
        return
    handler = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
    signal.signal(signal.SIGTERM, handler)
    if handler == signal.SIG_DFL and (library := _library()):
        library.handle_sigterm(MPI.COMM_WORLD.rank)
