"""Starting a worker process on Linux: by forking when that is safe, and otherwise afresh."""

import subprocess
import sys
import threading
import traceback
from multiprocessing.connection import Connection
from types import FrameType

# The packages whose threads keep house for notebooks, debuggers and idle pools. They hold no lock
# that a fit needs, and a notebook is never without them.
_STANDARD = {"threading", "queue", "selectors", "asyncio", "concurrent", "multiprocessing"}
_NOTEBOOKS = {"IPython", "ipykernel", "jupyter_client", "decorator", "tornado", "zmq", "tqdm"}
_DEBUGGERS = {"debugpy", "pydevd", "_pydev_bundle", "_pydevd_bundle"}
_POOLS = {"distributed", "execnet"}
_HOUSEKEEPING = _STANDARD | _NOTEBOOKS | _DEBUGGERS | _POOLS

# The program of a new interpreter. Its arguments are the pipe's descriptor and the parent's path.
_BOOT = """
import sys
sys.path[:] = sys.argv[2:]
from multiprocessing.connection import Connection
from pymc_dlm._workflows.workers.processes import serve
serve(Connection(int(sys.argv[1])))
"""


def _only_keeps_house(innermost: FrameType) -> bool:
    """Whether every frame on a thread's stack belongs to a housekeeping package."""
    modules = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(innermost))
    return all(module.partition(".")[0] in _HOUSEKEEPING for module in modules)


def can_fork() -> bool:
    """Whether no other thread may hold a lock, which in a forked copy would never be released."""
    this_thread = threading.get_ident()
    frames = sys._current_frames()
    return all(_only_keeps_house(frames[thread]) for thread in frames if thread != this_thread)


class Interpreter(subprocess.Popen[bytes]):
    """A new Python that serves a pipe.

    `multiprocessing` would run the user's script again in it, which needs a `__main__` guard.
    """

    def __init__(self, pipe: Connection) -> None:
        command = [sys.executable, "-c", _BOOT, str(pipe.fileno()), *map(str, sys.path)]
        super().__init__(command, stdin=subprocess.DEVNULL, pass_fds=[pipe.fileno()])

    def join(self) -> None:
        """Wait for it to end, as for a process of `multiprocessing`."""
        self.wait()
