"""The result of `causal_impact`: the effect's draws, its table, its placebos and its plot."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..._compat import FitLike
from ..._kernels.runtime.jit import Array
from ..._posterior.components import decompose
from ..._posterior.plots import drawing
from ..fitting.predicting import pool_chains
from ..inputs import check_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUMMARY_ROWS = ["average", "cumulative", "relative"]
_SUMMARY_COLUMNS = ["mean", "lower", "upper", "prob_positive"]
# A total could be near zero if a draw of it falls to this share of its median.
_NEAR_ZERO = 0.05


def _could_be_near_zero(draws: Array) -> bool:
    median = np.median(draws)
    return not (np.sign(median) * draws).min() > _NEAR_ZERO * abs(median)


def _placebo_rows(before: pd.Series, steps: int, n: int) -> list[tuple[int, int]]:
    """The first row of each of n placebos' post-periods, and the one after its last.

    `before` is the study's pre-period, and `steps` the length of its post-period.
    """
    observed_rows = np.flatnonzero(before.notna())
    last_stop = int(observed_rows[-1]) + 1
    middle = int(observed_rows[max(len(observed_rows) // 2, 2)])
    length = min(steps, max((last_stop - middle) // 2, 1))
    # Each placebo is fitted to half of the values, and to at least three.
    earliest_first = max(middle, int(observed_rows[2]) + 1)
    spare_rows = last_stop - length - earliest_first
    if n > spare_rows + 1:
        raise ValueError(f"The pre-period has room for {spare_rows + 1} placebo(s); got n={n}.")
    spacing = min(length, spare_rows // max(n - 1, 1))
    stops = [last_stop - k * spacing for k in reversed(range(n))]
    return [(stop - length, stop) for stop in stops]


@dataclass(frozen=True, eq=False)
class CausalImpact:
    """The result of `causal_impact`. Everything is in the data's own units and times.

    Attributes
    ----------
    effect : xarray.Dataset
        Joint draws over the post-period: the `counterfactual`, the data less that, `pointwise`,
        and its running sum, `cumulative`. A missing value adds nothing to the sum.
    inclusion : pandas.Series
        Each control's posterior probability of being in the model.
    idata, model
        The fit to the pre-period, or None if there are no unknowns, and its PyMC model.
    y : pandas.Series
        The data, up to `end`.
    prob : float

    Examples
    --------
    >>> list(dlm.causal_impact(flow, 1899, random_seed=1).effect)
    ['counterfactual', 'pointwise', 'cumulative']
    """

    effect: xr.Dataset = field(repr=False)
    inclusion: pd.Series = field(repr=False)
    idata: FitLike = field(repr=False)
    model: pm.Model = field(repr=False)
    y: pd.Series = field(repr=False)
    prob: float
    # Repeats the study from one row up to another, and gives the reasons to doubt the result.
    _rerun: Callable[[int, int], tuple["CausalImpact", list[str]]] | None = field(
        default=None, repr=False
    )

    def __repr__(self) -> str:
        return f"CausalImpact, with {100 * self.prob:g}% intervals:\n{self.summary()}"

    @property
    def _tails(self) -> list[float]:
        """The probabilities below the two ends of an interval."""
        return [(1 - self.prob) / 2, (1 + self.prob) / 2]

    @property
    def _steps(self) -> int:
        """The rows in the post-period."""
        return self.effect["pointwise"].shape[2]

    def summary(self) -> pd.DataFrame:
        """The `average`, `cumulative` and `relative` effects, with central intervals.

        The relative one is the cumulative effect over the size of the counterfactual's total, so it
        has the effect's sign. It is NaN where that total could be near zero.
        """
        pointwise = pool_chains(self.effect["pointwise"])
        is_observed = ~np.isnan(pointwise[0])
        total = pointwise[:, is_observed].sum(1)
        effects = {"average": total / np.count_nonzero(is_observed), "cumulative": total}
        counterfactual_total = pool_chains(self.effect["counterfactual"])[:, is_observed].sum(1)
        if not _could_be_near_zero(counterfactual_total):
            effects["relative"] = total / np.abs(counterfactual_total)
        rows = {}
        for name, draws in effects.items():
            lower, upper = np.quantile(draws, self._tails)
            rows[name] = [draws.mean(), lower, upper, (draws > 0).mean()]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=_SUMMARY_COLUMNS)
        return table.reindex(_SUMMARY_ROWS)

    def placebos(self, n: int = 5) -> pd.DataFrame:
        """Repeat the study at `n` earlier dates, when nothing happened, on the pre-period alone.

        Each is fitted to at least half of the pre-period, and judged on as many rows as the study
        was, up to a quarter of the pre-period. They overlap if they must.

        Returns
        -------
        DataFrame
            A row for each `start` and `end`, with the average effect as in `summary`. It is NaN
            where y has no value. Few of the intervals should miss zero.

        Examples
        --------
        >>> list(dlm.causal_impact(flow, 1899, random_seed=1).placebos(2))
        ['start', 'end', 'mean', 'lower', 'upper', 'prob_positive']
        """
        check_counts(n=n)
        if self._rerun is None:
            raise ValueError("Only a result of causal_impact can repeat its study.")
        rows = []
        for first, stop in _placebo_rows(self.y.iloc[: -self._steps], self._steps, n):
            row = {"start": self.y.index[first], "end": self.y.index[stop - 1]}
            if self.y.iloc[first:stop].count():
                placebo, doubts = self._rerun(first, stop)
                row |= placebo.summary().loc["average"].to_dict()
                for doubt in doubts:
                    warnings.warn(f"In the placebo from {row['start']}: {doubt}", stacklevel=2)
            rows.append(row)
        return pd.DataFrame(rows, columns=["start", "end", *_SUMMARY_COLUMNS])

    def _plot_band(self, ax: "Axes", x: pd.Index, name: str, label: str | None) -> None:
        """Draw the median and the interval of one variable of `effect` over the post-period."""
        draws = pool_chains(self.effect[name])
        median = np.median(draws, 0)
        lower, upper = np.quantile(draws, self._tails, axis=0)
        share = f"{100 * self.prob:g}%"
        if len(x) > 1:
            ax.plot(x, median, color=drawing.ORANGE, lw=1.3, label=label)
            ax.fill_between(x, lower, upper, color=drawing.ORANGE, alpha=0.25, lw=0, label=share)
        else:
            ax.plot(x, median, color=drawing.ORANGE, lw=1.3, label=label, marker="o")
            ax.vlines(x, lower, upper, color=drawing.ORANGE, alpha=0.25, lw=4, label=share)
        ax.axvline(x[0], color="0.4", lw=0.8, ls="--")

    def _fitted(self) -> Array:
        """The posterior median of the fitted values over the pre-period."""
        parts = decompose(self.idata, model=self.model, draws=200, random_seed=0, progressbar=False)
        return np.median(pool_chains(parts.get("response", parts["fitted"])), 0)

    def plot(self, ax: "Axes | np.ndarray | None" = None) -> np.ndarray:
        """Plot the data with the counterfactual, the pointwise effect and the cumulative one.

        `ax` is three Axes, or one to split. Returns the three.
        """
        axes = drawing.panels(ax, 3)[:, 0]
        top, middle, bottom = axes
        y = self.y.to_numpy()
        x = drawing.positions(self.y.index)
        time_label = str(self.y.index.name or "time")
        if x is None:
            x = pd.RangeIndex(len(y))
            time_label = "row"
        first = len(y) - self._steps
        fitted = self._fitted()

        drawing.data_points(top, x, y)
        top.plot(x[:first], fitted, color=drawing.BLUE, lw=1.3, label="fitted")
        self._plot_band(top, x[first:], "counterfactual", label="counterfactual")
        drawing.label_values(top, str(self.y.name or "y"))
        drawing.label_time(top, x, "")

        middle.plot(x[:first], y[:first] - fitted, color=drawing.BLUE, lw=0.8)
        for panel, name in ((middle, "pointwise"), (bottom, "cumulative")):
            self._plot_band(panel, x[first:], name, label=None)
            drawing.label_values(panel, f"{name} effect")
            drawing.label_time(panel, x, time_label if panel is bottom else "")
            panel.axhline(0, color="0.4", lw=0.8)
        drawing.legend(top)
        return axes
