"""Running one function on many jobs in local processes, and surviving their deaths."""

import gc
import logging
import multiprocessing
import sys
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import NamedTuple, cast

import cloudpickle

from ..._log import log
from .jobs import DIED, Jobs, Result, Results, reason_of
from .launching import Interpreter, can_fork


class _LogLine(NamedTuple):
    """A line of a worker's log, which the parent's log shows at once."""

    level: int
    text: str


class _LogRelay(logging.Handler):
    """Sends a worker's log to its parent."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self.pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self.pipe.send(_LogLine(level=record.levelno, text=record.getMessage()))


def serve(pipe: Connection, parent: Connection | None = None) -> None:
    """Be a worker: receive the function, and then answer one job after another."""
    if parent is not None:
        # Without its copy of the parent's end, a worker notices when the parent goes.
        parent.close()
    with suppress(EOFError, KeyboardInterrupt, ConnectionError):
        function = pipe.recv()
        # Collections would otherwise walk, and so copy, all that the worker has inherited.
        gc.freeze()
        # This tells the parent that the function has loaded.
        pipe.send(None)
        log.handlers = [_LogRelay(pipe)]
        log.propagate = False
        log.setLevel(logging.INFO)
        while True:
            arguments = pipe.recv()
            pipe.send(function(*arguments))


class _StartError(RuntimeError):
    """A worker ended before it had loaded the function."""


def _start_worker(pipe: Connection, parent: Connection) -> BaseProcess | Interpreter:
    """Start a process that serves `pipe`, whose other end is `parent`."""
    process: BaseProcess
    if sys.platform != "linux":
        process = multiprocessing.get_context("spawn").Process(target=serve, args=(pipe, parent))
    elif can_fork():
        process = multiprocessing.get_context("fork").Process(target=serve, args=(pipe, parent))
    else:
        return Interpreter(pipe)
    process.start()
    return process


class _Pool:
    """Worker processes, each known by the pipe that leads to it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.pickled_function = cloudpickle.dumps(function)
        self.processes: dict[Connection, BaseProcess | Interpreter] = {}

    def _start(self) -> Connection:
        pipe, workers_end = multiprocessing.Pipe()
        with workers_end:
            self.processes[pipe] = _start_worker(workers_end, pipe)
        return pipe

    def grow_to(self, size: int) -> None:
        """Start workers until there are `size`, and wait for them to load the function."""
        new = [self._start() for _ in range(size - len(self.processes))]
        try:
            for pipe in new:
                pipe.send_bytes(self.pickled_function)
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


class _Dispatcher:
    """Hands jobs to a pool's workers, one each, and collects what they send back."""

    def __init__(self, pool: _Pool, jobs: Jobs) -> None:
        self.pool = pool
        self.jobs = jobs
        self.waiting = deque(jobs)
        self.running: dict[Connection, Hashable] = {}
        self.retried: set[Hashable] = set()
        self.logged: set[_LogLine] = set()

    def run(self, cores: int) -> Results:
        while self.waiting or self.running:
            self.pool.grow_to(min(cores, len(self.waiting) + len(self.running)))
            yield from self._hand_out()
            if self.running:
                for pipe in wait(list(self.running)):
                    yield from self._receive(cast(Connection, pipe))

    def _hand_out(self) -> Results:
        """Give each idle worker a job. Yields the jobs that cannot be pickled."""
        idle = [pipe for pipe in self.pool.processes if pipe not in self.running]
        for pipe in idle[: len(self.waiting)]:
            key = self.waiting.popleft()
            try:
                job = cloudpickle.dumps(self.jobs[key])
            except Exception as error:
                yield key, reason_of(error)
                continue
            self.running[pipe] = key
            # A worker that has died shows that when it is read from.
            with suppress(OSError):
                pipe.send_bytes(job)

    def _receive(self, pipe: Connection) -> Results:
        """Read one message from a worker. Yields its job if that has now ended."""
        try:
            message = pipe.recv()
        except (EOFError, OSError):
            yield from self._handle_death(pipe)
            return
        if not isinstance(message, _LogLine):
            yield self.running.pop(pipe), message
        elif message not in self.logged:
            self.logged.add(message)
            log.log(message.level, message.text)

    def _handle_death(self, pipe: Connection) -> Results:
        self.pool.stop(pipe)
        key = self.running.pop(pipe)
        if key in self.retried:
            yield key, DIED
        else:
            # Something else may have killed the worker, so the job gets another try.
            self.retried.add(key)
            self.waiting.append(key)


def on_processes(function: Callable[..., Result], jobs: Jobs, cores: int) -> Results[Result]:
    """Run the jobs on up to `cores` local processes.

    Each worker holds one job at a time, so a death is charged to that job alone. The standard
    pools cannot do this: one death fails everything that is pending.
    """
    unfinished = dict(jobs)
    # A daemon may have no children, and is itself a worker of some other pool.
    if not multiprocessing.current_process().daemon:
        try:
            with closing(_Pool(function)) as pool:
                for key, result in _Dispatcher(pool, jobs).run(cores):
                    del unfinished[key]
                    yield key, result
        except _StartError:
            log.warning(
                "Other threads are running, so workers cannot be forked, and a new Python failed "
                "to load the job; its error is above. Fitting the series one by one instead."
            )
    for key, arguments in unfinished.items():
        yield key, function(*arguments)
