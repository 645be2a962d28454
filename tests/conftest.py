"""Settings for all tests, and the options by which CI's two stacks share them."""

import gc
import os
from pathlib import Path

from tests import shares

# Plots are drawn without a screen.
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--stack",
        choices=shares.STACKS,
        help="run only the tests marked glue, and this stack's share of the others",
    )
    parser.addoption(
        "--time-files",
        type=Path,
        metavar="JSON",
        help="write the seconds that each file's tests took",
    )


def _is_xdist_worker(config):
    return hasattr(config, "workerinput")


def pytest_configure(config):
    output = config.getoption("--time-files")
    if output is not None and not _is_xdist_worker(config):
        config.pluginmanager.register(shares.Stopwatch(output))


def _keep_share(stack, config, items):
    of_lowest = shares.share_of_lowest(shares.all_files(), shares.Durations.stored())
    kept = []
    others = []
    for item in items:
        assigned = "lowest" if shares.name_of(item.path) in of_lowest else "newest"
        if assigned == stack or item.get_closest_marker("glue"):
            kept.append(item)
        else:
            others.append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=others)


def pytest_collection_modifyitems(config, items):
    stack = config.getoption("--stack")
    if stack is not None:
        _keep_share(stack, config, items)
    if _is_xdist_worker(config):
        # Files are handed out in this order, and a long one at the end would leave cores idle.
        durations = shares.Durations.stored()
        items.sort(key=lambda item: -durations.of_whole(shares.name_of(item.path)))


def pytest_collection_finish():
    # PyTensor and Numba make many small objects, and each full collection walks all the libraries.
    gc.freeze()
    gc.set_threshold(50_000)
