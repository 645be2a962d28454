"""The tasks on one series of a general DLM: its likelihood, its gradient and its path."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import copy
from ..runtime.jit import Array, Indices
from ..runtime.tasks import FAILED
from .filtering.filter import run_filter
from .filtering.filtered import Filtered
from .simulation.dejong_shephard import dejong_shephard
from .simulation.paths import Path, durbin_koopman, ffbs
from .smoothing.gradient import add_gradient
from .system import System, settle_start


class GeneralSeries(NamedTuple):
    """One series, with the arrays into which a filter run and a path are written."""

    system: System
    y: Array
    filtered: Filtered
    path: Path


def general_likelihood(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: the log-likelihood with the states integrated out."""
    system = series.system
    return run_filter(system, series.y, series.filtered) if settle_start(system) else -math.inf


class GeneralSlope(NamedTuple):
    """Where derivatives go; see `add_gradient`."""

    series: GeneralSeries
    entries: Indices
    into: System
    y_bar: Array


def general_slope(slope: GeneralSlope, rng: np.random.Generator) -> float:
    """Task: the log-likelihood, adding its gradient to the adjoints."""
    system, y, filtered, _ = slope.series
    return add_gradient(system, y, filtered, slope.entries, slope.into, slope.y_bar)


def general_path_ffbs(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by forward filtering and backward sampling."""
    drawn = ffbs(rng, series.system, series.y, series.filtered, series.path)
    return 0.0 if drawn else FAILED


def general_path_durbin_koopman(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by Durbin and Koopman's mean correction."""
    drawn = durbin_koopman(rng, series.system, series.y, series.filtered, series.path)
    return 0.0 if drawn else FAILED


def general_path_dejong_shephard(series: GeneralSeries, rng: np.random.Generator) -> float:
    """Task: draw the path by de Jong and Shephard's smoother."""
    drawn = dejong_shephard(rng, series.system, series.y, series.filtered, series.path)
    return 0.0 if drawn else FAILED


class Transfer(NamedTuple):
    """States to copy, between arrays of one size."""

    source: Array
    target: Array


def copy_states(transfer: Transfer, rng: np.random.Generator) -> float:
    """Task: copy states."""
    copy(transfer.source, transfer.target)
    return 0.0
