"""The way from compiled code back into Python."""

import ctypes
from collections.abc import Callable, Generator
from functools import cached_property

import numpy as np

from .._kernels.runtime.pulse import IDLE, STOPPED

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64)


class Callbacks:
    """Python functions that compiled code calls by their number. See `Pulse` for `watch`."""

    def __init__(self) -> None:
        self.functions: list[Callable[[], None]] = []
        self.watch = np.zeros(2)
        self._error: BaseException | None = None

    def _serve(self) -> Generator[None, int, None]:
        # Python raises KeyboardInterrupt as it enters a function, where ctypes would swallow it.
        # A generator is entered in the middle of its `try`.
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
                self._error, self.watch[STOPPED] = error, 1.0

    @cached_property
    def address(self) -> int:
        """That of a C function `void(int64)`."""
        server = self._serve()
        next(server)
        self._entry = _CALLBACK(server.send)
        return ctypes.cast(self._entry, ctypes.c_void_p).value or 0

    def raise_pending(self) -> None:
        """Raise what was raised in a call back; it cannot pass through compiled code."""
        if self._error is not None:
            error, self._error, self.watch[STOPPED] = self._error, None, 0.0
            raise error
