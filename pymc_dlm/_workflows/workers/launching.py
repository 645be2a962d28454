"""Starting a worker process on Linux: by forking when that is safe, and otherwise afresh."""

import subprocess
import sys
import threading
import traceback
from multiprocessing.connection import Connection

# The threads that keep house for notebooks, debuggers and idle pools. They hold no lock that a
# fit needs, and a notebook is never without them.
_HOUSEKEEPING = {
    *("threading", "queue", "selectors", "asyncio", "concurrent", "multiprocessing"),
    *("IPython", "ipykernel", "jupyter_client", "decorator", "tornado", "zmq", "tqdm"),
    *("debugpy", "pydevd", "_pydev_bundle", "_pydevd_bundle", "distributed", "execnet"),
}

_BOOT = """
import sys
sys.path[:] = sys.argv[2:]
from multiprocessing.connection import Connection
from pymc_dlm._workflows.workers.processes import serve
serve(Connection(int(sys.argv[1])))
"""


def can_fork() -> bool:
    """Whether no other thread may hold a lock, which in a forked copy would never be released."""
    for thread, innermost in sys._current_frames().items():
        if thread == threading.get_ident():
            continue
        for frame, _ in traceback.walk_stack(innermost):
            package = str(frame.f_globals.get("__name__")).partition(".")[0]
            if package not in _HOUSEKEEPING:
                return False
    return True


class Interpreter(subprocess.Popen[bytes]):
    """A new Python that serves a pipe.

    `multiprocessing` would run the user's script again in it, which needs a `__main__` guard.
    """

    def __init__(self, pipe: Connection) -> None:
        command = [sys.executable, "-c", _BOOT, str(pipe.fileno()), *map(str, sys.path)]
        super().__init__(command, stdin=subprocess.DEVNULL, pass_fds=[pipe.fileno()])

    def join(self) -> None:
        self.wait()
