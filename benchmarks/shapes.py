"""Seeded business series whose true mean is known, in the shapes that trip forecasting tools.

`make_case(shape, seed)` gives one. Across seeds a shape comes as whole numbers and as floats, small
and large, with dates and without.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from numpy.typing import NDArray

import pymc_dlm as dlm

Array = NDArray[np.float64]


class Grid(NamedTuple):
    """The times of the data and of the forecast."""

    times: pd.DatetimeIndex
    steps: int
    period: float | list[float]  # for a series without dates

    @property
    def T(self) -> int:
        return len(self.times) - self.steps

    @property
    def rows(self) -> Array:
        return np.arange(len(self.times), dtype=float)


class Truth(NamedTuple):
    """Values and their means, over the data's times and the forecast's."""

    grid: Grid
    values: Array
    mean: Array
    X: pd.DataFrame | None = None
    build: Callable[[pd.Series], pm.Model] | None = None  # if not `auto_model`
    needs_dates: bool = False


class Case(NamedTuple):
    past: pd.Series
    build: Callable[[pd.Series], pm.Model]
    actual: Array
    mean: Array  # of the actual values


def _grid(rng: Generator, *frequencies: str) -> Grid:
    frequency = str(rng.choice(frequencies))
    least, most, steps, period = {
        "MS": (36, 72, 12, 12),
        "W": (110, 210, 13, 52),
        "D": (90, 400, 28, 7),
        "h": (360, 500, 48, [24, 168]),
    }[frequency]
    start = pd.Timestamp("2019-01-01") + pd.Timedelta(days=int(rng.integers(365)))
    times = pd.date_range(start, periods=rng.integers(least, most) + steps, freq=frequency)
    return Grid(times=times, steps=steps, period=period)


def _level(rng: Generator, grid: Grid, least: float = 5) -> Array:
    """A steady mean, from small to large."""
    return np.full(len(grid.times), np.exp(rng.uniform(np.log(least), np.log(20_000))))


def _sales(rng: Generator, grid: Grid, mean: Array) -> Truth:
    """Counts or amounts of money around a mean, with a spread of a few percent or more."""
    spread = rng.uniform(0.03, 0.2)
    rate = mean * rng.gamma(spread**-2, spread**2, len(mean))
    values = rng.poisson(rate) if rng.random() < 0.5 else rate
    return Truth(grid=grid, values=values.astype(float), mean=mean)


def _intermittent(rng: Generator, grid: Grid, sizes: Array, mean_size: float) -> Truth:
    chance = rng.uniform(0.08, 0.5)
    values = sizes * (rng.random(len(sizes)) < chance)
    return Truth(grid=grid, values=values, mean=np.full(len(sizes), chance * mean_size))


def sold_singly(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    mean = np.full(len(grid.times), np.exp(rng.uniform(np.log(0.1), np.log(2))))
    return Truth(grid=grid, values=1.0 * rng.poisson(mean), mean=mean)


def sold_in_packs(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    pack, extra = rng.choice([12, 100, 500]), rng.uniform(0, 2)
    sizes = pack * (1.0 + rng.poisson(extra, len(grid.times)))
    return _intermittent(rng, grid, sizes, pack * (1 + extra))


def lumpy_orders(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    size, spread = _level(rng, grid, 20)[0], rng.uniform(0.1, 1.1)
    sizes = size * rng.lognormal(-(spread**2) / 2, spread, len(grid.times))
    return _intermittent(rng, grid, sizes.round() if rng.random() < 0.5 else sizes, size)


def one_sale_ever(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    size = rng.choice([1, 40, 999.5])
    values = size * (rng.random(len(grid.times)) < 1 / grid.T)
    values[: grid.T] = size * (np.arange(grid.T) == rng.integers(grid.T))
    return Truth(grid=grid, values=values, mean=np.full(len(values), size / grid.T))


def one_season(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W")
    if grid.period == 52:
        grid = grid._replace(times=pd.date_range(grid.times[0], periods=grid.T + 52, freq="W"))
        grid = grid._replace(steps=52, period=52.18)
    turn = (grid.times.day_of_year.to_numpy() / 365.25 - rng.random()) % 1
    length = rng.uniform(0.25, 0.6)
    shape = np.where(turn < length, 0.2 + np.sin(np.pi * turn / length), 0)
    return _sales(rng, grid, _level(rng, grid, 20) * shape)


def launch(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    return _sales(rng, grid, _level(rng, grid) * (grid.rows > rng.uniform(0.1, 0.8) * grid.T))


def withdrawal(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    return _sales(rng, grid, _level(rng, grid) * (grid.rows < rng.uniform(0.4, 0.85) * grid.T))


def closure(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    since = grid.rows / grid.T - rng.uniform(0.1, 0.7)
    is_closed = (since > 0) & (since < rng.uniform(0.05, 0.25))
    return _sales(rng, grid, _level(rng, grid) * ~is_closed)


def closed_weekends(rng: Generator) -> Truth:
    grid = _grid(rng, "D")
    week = rng.uniform(0.7, 1.3, 7) * (np.arange(7) < rng.integers(5, 7))
    return _sales(rng, grid, _level(rng, grid, 2) * week[grid.times.day_of_week])


def opening_hours(rng: Generator) -> Truth:
    grid = _grid(rng, "h")
    hour, opens, closes = grid.times.hour.to_numpy(), rng.integers(6, 10), rng.integers(17, 22)
    is_open = (hour >= opens) & (hour < closes) & (grid.times.day_of_week < rng.integers(6, 8))
    day = 0.5 + np.sin(np.pi * (hour - opens) / (closes - opens))
    return _sales(rng, grid, _level(rng, grid) * np.where(is_open, day, 0))


def typed_ten_times_too_large(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    truth = _sales(rng, grid, _level(rng, grid))
    truth.values[rng.integers(grid.T)] *= 10
    return truth


def merger(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    is_after = grid.rows > rng.uniform(0.2, 0.9) * grid.T
    return _sales(rng, grid, _level(rng, grid) * np.where(is_after, 3, 1))


def peak_week(rng: Generator) -> Truth:
    """The forecast holds the peak."""
    grid = _grid(rng, "W")
    first = grid.times[grid.T + rng.integers(grid.steps - 1)] - pd.Timedelta(days=rng.integers(7))
    starts = [first - pd.DateOffset(years=k) for k in range(5)]
    days_since = np.array([(grid.times - start).days for start in starts])
    is_peak = ((days_since >= 0) & (days_since < 7)).any(0)
    mean = _level(rng, grid, 30) * np.where(is_peak, rng.uniform(2, 5), 1)
    return _sales(rng, grid, mean)._replace(needs_dates=True)


def month_ends(rng: Generator) -> Truth:
    grid = _grid(rng, "D")
    mean = _level(rng, grid, 30) * np.where(grid.times.is_month_end, rng.uniform(2, 6), 1)
    return _sales(rng, grid, mean)._replace(needs_dates=True)


def steady_growth(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    factor, turn = rng.uniform(2, 6), grid.rows / grid.T
    growth = factor**turn if rng.random() < 0.5 else 1 + (factor - 1) * turn
    return _sales(rng, grid, _level(rng, grid) * growth)


def decline_towards_zero(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    return _sales(rng, grid, _level(rng, grid, 20) * rng.uniform(0.01, 0.1) ** (grid.rows / grid.T))


def share_near_100_percent(rng: Generator) -> Truth:
    grid = _grid(rng, "MS", "W", "D")
    mean, trials = np.full(len(grid.times), rng.uniform(0.95, 0.995)), rng.choice([50, 1000])
    scale = rng.choice([1, 100])
    return Truth(grid=grid, values=scale * rng.binomial(trials, mean) / trials, mean=scale * mean)


def new_promotion(rng: Generator) -> Truth:
    """A regressor that is 0 until the forecast, in a series that grows in proportion."""
    grid = _grid(rng, "MS", "W", "D")
    is_on = (grid.rows >= grid.T) & (grid.rows % 4 == 0)
    mean = _level(rng, grid) * 8 ** (grid.rows / grid.T) * np.where(is_on, 1.2, 1)
    X = pd.DataFrame({"spend": rng.choice([1, 5000]) * is_on}, grid.times)
    return _sales(rng, grid, mean)._replace(X=X, needs_dates=True)


def _by_hand(rng: Generator, grid: Grid, mean: Array, parts: Callable[[], object]) -> Truth:
    """With default priors, as Poisson counts or as amounts on a log scale."""
    if rng.random() < 0.5:
        values, options = rng.poisson(mean), {"family": dlm.families.Poisson()}
    else:
        values, options = mean * rng.gamma(25, 1 / 25, len(mean)), {"boxcox": 0}

    def build(y: pd.Series) -> pm.Model:
        with pm.Model() as model:
            dlm.Structural("y", parts(), observed=y, **options)
        return model

    return Truth(grid=grid, values=1.0 * values, mean=mean, build=build, needs_dates=True)


def trend_on_a_log_scale(rng: Generator) -> Truth:
    """The forecast is as long as the data."""
    grid = Grid(times=pd.date_range("2024-01-01", periods=120), steps=60, period=1)
    mean = np.exp(rng.uniform(np.log(3), np.log(300)) + rng.uniform(-0.4, 0.4) * grid.rows / grid.T)
    return _by_hand(rng, grid, mean, dlm.Trend)


def new_holiday_on_a_log_scale(rng: Generator) -> Truth:
    grid = Grid(times=pd.date_range("2024-01-01", periods=127), steps=7, period=1)
    days = {"old": grid.times[[30, 90]], "new": grid.times[[123]]}
    mean = _level(rng, grid, 20) * np.where(grid.times.isin(days["old"]), 0.2, 1)
    mean[123] *= rng.uniform(0.6, 1.4)
    return _by_hand(rng, grid, mean, lambda: dlm.Level() + dlm.Holidays(days))


SHAPES: dict[str, Callable[[Generator], Truth]] = {
    shape.__name__.replace("_", " "): shape
    for shape in (
        *(sold_singly, sold_in_packs, lumpy_orders, one_sale_ever, one_season),
        *(launch, withdrawal, closure, closed_weekends, opening_hours),
        *(typed_ten_times_too_large, merger, peak_week, month_ends),
        *(steady_growth, decline_towards_zero, share_near_100_percent),
        *(new_promotion, trend_on_a_log_scale, new_holiday_on_a_log_scale),
    )
}


def make_case(shape: str, seed: int) -> Case:
    rng = np.random.default_rng([seed, zlib.crc32(shape.encode())])
    truth = SHAPES[shape](rng)
    T, period = truth.grid.T, None
    past = pd.Series(truth.values[:T], truth.grid.times[:T])
    if not truth.needs_dates and rng.random() < 0.3:
        past, period = past.reset_index(drop=True), truth.grid.period

    def automatic(y: pd.Series) -> pm.Model:
        return dlm.auto_model(y, truth.X, period=period)

    build = truth.build or automatic
    return Case(past=past, build=build, actual=truth.values[T:], mean=truth.mean[T:])


class Score(NamedTuple):
    ratio: float  # of the forecast's total mean to the true one
    coverage: float  # of the 90% interval


def score(case: Case, mean: Array, lower: Array, upper: Array) -> Score:
    """Where the true mean is 0, the ratio is 1 plus the forecast's share of the usual sale."""
    if case.mean.any():
        ratio = mean.sum() / case.mean.sum()
    else:
        ratio = 1 + mean.mean() / case.past[case.past > 0].mean()
    is_inside = (lower <= case.actual) & (case.actual <= upper)
    return Score(ratio=float(ratio), coverage=float(is_inside.mean()))
