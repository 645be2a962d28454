"""Settings for all tests, and how CI's two stacks share those that need only one of them."""

import gc
import hashlib
import os
from pathlib import Path

import pytest

# Plots are drawn without a screen.
os.environ.setdefault("MPLBACKEND", "Agg")

# Slow files whose tests count as `numerical`, but for those with one of these words in their name.
NUMERICAL_FILES = {
    "kernels/test_cache.py": ["cannot_be_written"],
    "model/test_kalman.py": [],
    "posterior/test_plots.py": [],
    "posterior/test_values.py": [],
    "steps/test_any_model.py": ["nuts", "discrete", "two_of_our", "tobit", "refus", "changed"],
    "steps/test_long_runs.py": ["python_operation"],
    "steps/test_selection.py": ["bad_"],
    "steps/test_signals.py": ["hand_written", "left_to_pymc", "refused", "pickling", "new_data"],
    "workflows/test_auto_model.py": ["bad_", "logs", "dates", "period", "stands_alone"],
    "workflows/test_backtest.py": ["bad_", "kalman"],
    "workflows/test_forecast_many.py": ["bad_arguments", "index", "long_table"],
    "workflows/test_impact.py": ["bad_", "arrays"],
    "workflows/test_many.py": ["bad_arguments", "need_pymc", "compare_steps"],
}


def pytest_addoption(parser):
    parser.addoption(
        "--half",
        type=int,
        choices=(0, 1),
        help="run only this half of the tests marked numerical; CI gives each stack one",
    )
    parser.addoption(
        "--claims",
        type=Path,
        help="a folder that both halves share; the first to finish then helps with the other",
    )


def _is_in_numerical_file(item):
    file, _, name = item.nodeid.removeprefix("tests/").partition("::")
    if file not in NUMERICAL_FILES:
        return False
    return not any(word in name.partition("[")[0] for word in NUMERICAL_FILES[file])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in filter(_is_in_numerical_file, items):
        item.add_marker("numerical")
    half = config.getoption("--half")
    if half is None:
        return
    shared = [x for x in items if x.get_closest_marker("numerical")]
    own, others = shared[half::2], shared[1 - half :: 2]
    items[:] = [x for x in items if not x.get_closest_marker("numerical")] + own
    if config.getoption("--claims") is None:
        config.hook.pytest_deselected(items=others)
    else:
        # From the end, which their owner reaches last.
        items += reversed(others)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    claims = item.config.getoption("--claims")
    if claims is None or not item.get_closest_marker("numerical"):
        return
    try:
        (claims / hashlib.sha256(item.nodeid.encode()).hexdigest()).touch(exist_ok=False)
    except FileExistsError:
        pytest.skip("the other half has run it")


def pytest_collection_finish():
    # PyTensor and Numba make many small objects, and each full collection walks all the libraries.
    gc.freeze()
    gc.set_threshold(50_000)
