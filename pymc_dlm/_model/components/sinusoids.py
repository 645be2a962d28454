"""Sinusoids of the time: a cosine and a sine for each harmonic of a period."""

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..tables.clock import local_times


def harmonic_orders(harmonics: int, rows: float) -> Array:
    """The harmonic of each sinusoid, 1, 1, 2, 2, ..., for a period of this many rows.

    The harmonic at exactly half the period has only its cosine, since its sine is 0 in every row.
    """
    orders = np.repeat(np.arange(1.0, harmonics + 1), 2)
    return orders[:-1] if 2 * harmonics == rows else orders


def periods_passed(index: pd.Index, period: float | pd.Timedelta) -> Array:
    """How many periods lie between the first row and each row.

    The period is a number of rows, or a duration on the local clock, for which the index must have
    dates.
    """
    if not isinstance(period, pd.Timedelta):
        return np.arange(len(index)) / period
    times = local_times(index)
    if times is None:
        raise ValueError(f"A period of {period} needs an index of dates.")
    return np.asarray((times - times[0]) / period)


def sinusoid_columns(periods: Array, orders: Array) -> Array:
    """(rows, sinusoids): cosines and sines in turn, from `periods_passed` and `harmonic_orders`."""
    angles = 2 * np.pi * (periods % 1)
    X = np.empty((len(periods), len(orders)))
    for column, order in enumerate(orders):
        wave = np.sin if column % 2 else np.cos
        X[:, column] = wave(order * angles)
    return X
