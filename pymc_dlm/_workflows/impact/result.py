"""The table and the plot of an intervention's effect."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._kernels.runtime.jit import Array
from ..._posterior.components import decompose
from ..._posterior.plots import drawing
from ..fitting.sampling import check_counts


def pooled(draws: xr.DataArray) -> Array:
    return draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1)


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
    idata: Any = field(repr=False)
    model: Any = field(repr=False)
    y: pd.Series = field(repr=False)
    prob: float
    # The same study from one row up to another, and the reasons to doubt it.
    _rerun: Callable[[int, int], tuple["CausalImpact", list[str]]] | None = field(
        default=None, repr=False
    )

    def __repr__(self) -> str:
        return f"CausalImpact, with {100 * self.prob:g}% intervals:\n{self.summary()}"

    @property
    def _tails(self) -> list[float]:
        return [(1 - self.prob) / 2, (1 + self.prob) / 2]

    def summary(self) -> pd.DataFrame:
        """The `average`, `cumulative` and `relative` effects, with central intervals.

        The relative one is the cumulative effect over the size of the counterfactual's total, so it
        has the effect's sign. It is NaN where that total could be near zero.
        """
        pointwise = pooled(self.effect["pointwise"])
        is_seen = ~np.isnan(pointwise[0])
        total = pointwise[:, is_seen].sum(1)
        base = pooled(self.effect["counterfactual"])[:, is_seen].sum(1)
        middle = np.median(base)
        is_defined = (np.sign(middle) * base).min() > 0.05 * abs(middle)
        rows = {"average": total / is_seen.sum(), "cumulative": total}
        rows |= {"relative": total / np.abs(base)} if is_defined else {}
        table = {
            k: [x.mean(), *np.quantile(x, self._tails), (x > 0).mean()] for k, x in rows.items()
        }
        found = pd.DataFrame(table, ["mean", "lower", "upper", "prob_positive"]).T
        return found.reindex(["average", "cumulative", "relative"])

    def _placebo_rows(self, n: int) -> list[tuple[int, int]]:
        """The first row of each placebo's post-period, and the one after its last."""
        steps = self.effect["pointwise"].shape[2]
        seen = np.flatnonzero(self.y.iloc[:-steps].notna())
        stop, middle = int(seen[-1]) + 1, int(seen[max(len(seen) // 2, 2)])
        length = min(steps, max((stop - middle) // 2, 1))
        room = stop - length - max(middle, int(seen[2]) + 1)
        if n > room + 1:
            raise ValueError(f"The pre-period has room for {room + 1} placebo(s); got n={n}.")
        step = min(length, room // max(n - 1, 1))
        return [(stop - length - k * step, stop - k * step) for k in reversed(range(n))]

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
        for first, stop in self._placebo_rows(n):
            row = {"start": self.y.index[first], "end": self.y.index[stop - 1]}
            if self.y.iloc[first:stop].count():
                placebo, doubts = self._rerun(first, stop)
                row |= placebo.summary().loc["average"].to_dict()
                for doubt in doubts:
                    warnings.warn(f"In the placebo from {row['start']}: {doubt}", stacklevel=2)
            rows.append(row)
        return pd.DataFrame(rows, columns=["start", "end", *self.summary().columns])

    def _band(self, ax: Any, x: Any, draws: Array, label: str | None, color: str) -> None:
        style = {"marker": "o"} if len(x) == 1 else {}
        ax.plot(x, np.median(draws, 0), color=color, lw=1.3, label=label, **style)
        bounds, share = np.quantile(draws, self._tails, axis=0), f"{100 * self.prob:g}%"
        fill = ax.vlines if len(x) == 1 else ax.fill_between
        fill(x, *bounds, color=color, alpha=0.25, lw=4 * (len(x) == 1), label=share)

    def plot(self, ax: Any = None) -> Any:
        """Plot the data with the counterfactual, the pointwise effect and the cumulative one.

        `ax` is three Axes, or one to split. Returns the three.
        """
        top, middle, bottom = axes = drawing.panels(ax, 3)[:, 0]
        x, y = drawing.positions(self.y.index), self.y.to_numpy()
        label = "row" if x is None else str(self.y.index.name or "time")
        x, first = (
            pd.RangeIndex(len(y)) if x is None else x,
            len(y) - self.effect["pointwise"].shape[2],
        )
        parts = decompose(self.idata, model=self.model, draws=200, random_seed=0, progressbar=False)
        fitted = pooled(parts.get("response", parts["fitted"]))
        drawing.data_points(top, x, y)
        top.plot(x[:first], np.median(fitted, 0), color=drawing.BLUE, lw=1.3, label="fitted")
        middle.plot(x[:first], y[:first] - np.median(fitted, 0), color=drawing.BLUE, lw=0.8)
        for panel, name in zip(axes, ("counterfactual", "pointwise", "cumulative"), strict=True):
            draws = pooled(self.effect[name])
            self._band(panel, x[first:], draws, name if panel is top else None, drawing.ORANGE)
            panel.axvline(x[first], color="0.4", lw=0.8, ls="--")
            title = str(self.y.name or "y") if panel is top else f"{name} effect"
            drawing.label_values(panel, title)
            drawing.label_time(panel, x, label if panel is bottom else "")
        for panel in (middle, bottom):
            panel.axhline(0, color="0.4", lw=0.8)
        drawing.legend(top)
        return axes
