"""Keeping the log quiet while a workflow runs many fits."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ..._log import log


@contextmanager
def hold_back_logs() -> Iterator[list[str]]:
    """Silence PyMC's log, which would bury the progress bar, and collect our own log's warnings.

    The line that says that kernels are being compiled still shows, since it explains a long wait.
    """
    notices: list[str] = []
    pymc_log = logging.getLogger("pymc")
    former_levels = {logger: logger.level for logger in (pymc_log, log)}

    def collect_or_show(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            notices.append(record.getMessage())
            return False
        return record.getMessage().startswith("Compiling")

    # Our log lies beneath PyMC's, so it needs a level of its own before that one is raised.
    log.setLevel(min(log.getEffectiveLevel(), logging.WARNING))
    pymc_log.setLevel(logging.ERROR)
    log.addFilter(collect_or_show)
    try:
        yield notices
    finally:
        log.removeFilter(collect_or_show)
        for logger, level in former_levels.items():
            logger.setLevel(level)
