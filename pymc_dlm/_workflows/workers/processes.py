"""Running one function on many jobs, on local processes or on Dask, and surviving their deaths.

Both yield (key, result), where the result is the reason, as text, for a job that was lost.
"""

import gc
import logging
import multiprocessing
import sys
from collections import Counter, deque
from collections.abc import Callable, Hashable
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

import cloudpickle

from .jobs import DIED, Jobs, Results, reason_of
from .launching import Interpreter, can_fork

_log = logging.getLogger("pymc.dlm")


class _Message(NamedTuple):
    """A line of a worker's log, which the parent's log shows at once."""

    level: int
    text: str


class _Relay(logging.Handler):
    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self.pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self.pipe.send(_Message(record.levelno, record.getMessage()))


def serve(pipe: Connection, parent: Connection | None = None) -> None:
    """A worker's life: it receives the function, and then one job after another."""
    if parent is not None:
        # Without its copy of the parent's end, a worker notices when the parent goes.
        parent.close()
    with suppress(EOFError, KeyboardInterrupt, ConnectionError):
        function = pipe.recv()
        # Collections would otherwise walk, and so copy, all that the worker has inherited.
        gc.freeze()
        pipe.send(None)
        _log.handlers = [_Relay(pipe)]
        _log.propagate = False
        _log.setLevel(logging.INFO)
        while True:
            pipe.send(function(*pipe.recv()))


class _StartError(RuntimeError):
    """A worker ended before it had loaded the function."""


class _Pool:
    """Worker processes, each known by the pipe that leads to it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.pickled = cloudpickle.dumps(function)
        self.processes: dict[Connection, BaseProcess | Interpreter] = {}

    def _start(self) -> Connection:
        pipe, far = multiprocessing.Pipe()
        with far:
            if sys.platform == "linux" and not can_fork():
                self.processes[pipe] = Interpreter(far)
                return pipe
            context: Any = multiprocessing.get_context(
                "fork" if sys.platform == "linux" else "spawn"
            )
            process = context.Process(target=serve, args=(far, pipe))
            process.start()
        self.processes[pipe] = process
        return pipe

    def grow_to(self, size: int) -> None:
        new = [self._start() for _ in range(size - len(self.processes))]
        try:
            for pipe in new:
                pipe.send_bytes(self.pickled)
            for pipe in new:
                pipe.recv()
        except (EOFError, OSError):
            if isinstance(self.processes[pipe], Interpreter):
                raise _StartError from None
            raise RuntimeError(
                "A worker process ended before it could start; its own error is above. Outside "
                "Linux, workers import the script again, so put the call under "
                "`if __name__ == '__main__':`."
            ) from None

    def stop(self, pipe: Connection) -> None:
        process = self.processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    def close(self) -> None:
        for pipe in list(self.processes):
            self.stop(pipe)


def _on_pool(pool: _Pool, jobs: Jobs, cores: int) -> Results:
    waiting = deque(jobs)
    deaths: Counter[Hashable] = Counter()
    busy: dict[Any, Hashable] = {}
    logged: set[_Message] = set()
    while waiting or busy:
        pool.grow_to(min(cores, len(waiting) + len(busy)))
        idle = [pipe for pipe in pool.processes if pipe not in busy]
        for pipe in idle[: len(waiting)]:
            key = waiting.popleft()
            try:
                job = cloudpickle.dumps(jobs[key])
            except Exception as error:
                yield key, reason_of(error)
                continue
            busy[pipe] = key
            with suppress(OSError):
                pipe.send_bytes(job)
        ready: list[Any] = wait(list(busy)) if busy else []
        for pipe in ready:
            try:
                result = pipe.recv()
            except (EOFError, OSError):
                pool.stop(pipe)
                key = busy.pop(pipe)
                deaths[key] += 1
                if deaths[key] == 1:
                    # Something else may have killed the worker, so the job gets another try.
                    waiting.append(key)
                else:
                    yield key, DIED
                continue
            if not isinstance(result, _Message):
                yield busy.pop(pipe), result
            elif result not in logged:
                logged.add(result)
                _log.log(result.level, result.text)


def on_processes(function: Callable[..., Any], jobs: Jobs, cores: int) -> Results:
    """Each worker holds one job at a time, so a death is charged to that job alone.

    The standard pools cannot do this: one death fails everything that is pending.
    """
    left = dict(jobs)
    # A daemon may have no children, and is itself a worker of some other pool.
    if not multiprocessing.current_process().daemon:
        try:
            with closing(_Pool(function)) as pool:
                for key, result in _on_pool(pool, jobs, cores):
                    del left[key]
                    yield key, result
        except _StartError:
            _log.warning(
                "Other threads are running, so workers cannot be forked, and a new Python failed "
                "to load the job; its error is above. Fitting the series one by one instead."
            )
    for key, job in left.items():
        yield key, function(*job)
