"""The way from compiled code back into Python.

A tape calls back to run an Op that has no scalar code, and a long run does so to let Python see
Ctrl-C. Both go through one C function, which takes the number of the Python function to run. An
exception cannot pass through compiled code, so it is stored and raised afterwards.
"""

import ctypes
from collections.abc import Callable, Generator
from functools import cached_property

import numpy as np

from .._kernels.runtime.pulse import IDLE, STOPPED

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)


class Callbacks:
    """Python functions that compiled code calls by their position in `functions`.

    `watch` is shared with the `Pulse` tasks, which stop a run once `watch[STOPPED]` is set.
    """

    def __init__(self) -> None:
        self.functions: list[Callable[[], None]] = []
        self.watch = np.zeros(2)
        self._error: BaseException | None = None

    def _serve(self) -> Generator[None, int, None]:
        """Run the function of each number that is sent in, and store the first error."""
        # Python raises KeyboardInterrupt as it enters a function, where ctypes would swallow it.
        # A generator is entered in the middle of its `try`, so it can catch that too.
        while True:
            try:
                while True:
                    number = yield
                    if number != IDLE and self._error is None:
                        with np.errstate(all="ignore"):
                            self.functions[number]()
            except GeneratorExit:
                return
            except np.linalg.LinAlgError:
                pass  # The results stay NaN, which is a density of zero.
            except BaseException as error:
                self._error = error
                self.watch[STOPPED] = 1.0

    @cached_property
    def address(self) -> int:
        """The address of a C function `void(int64)` that runs the function of that number."""
        server = self._serve()
        next(server)
        # The address is valid only while this object lives.
        self._entry = _CALLBACK(server.send)
        return ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        """Raise the error that a called-back function raised, if there is one."""
        error = self._error
        if error is not None:
            self._error = None
            self.watch[STOPPED] = 0.0
            raise error
