"""The data of a model of many columns: read, checked and labelled."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

from ..._kernels.runtime.jit import Array
from ..._types import ArrayOrTensor, TensorLike
from ..arguments import check_size
from ..layout import as_dims, read_observed
from ..tables.coordinates import single_level, storable
from .coarse import FINE, Aggregation, CoarseLike, read_aggregation, when

# A spread that is this small beside a column's values is rounding error.
_ROUNDING = 1e-14
# A message names at most this many columns.
_MOST_NAMED = 5
# With this many values, priors allow for twice the variance that a column shows.
_VALUES_OF_DOUBLING = 6


def change_size(values: Array) -> float:
    """The root mean square of the changes between some values, which have no gaps."""
    return float(np.sqrt(np.mean(np.diff(values) ** 2)))


@dataclass(frozen=True, eq=False)
class ObservedColumns:
    """T rows of m columns, each of which has at least two different values."""

    y: Array  # (T, m), with NaN for gaps
    held: ArrayOrTensor  # the same as the model holds them, which `pm.set_data` may change
    labels: pd.Index
    times: pd.Index | None
    aggregations: tuple[Aggregation, ...]  # for each column

    @property
    def T(self) -> int:
        return self.y.shape[0]

    @property
    def m(self) -> int:
        return self.y.shape[1]

    @cached_property
    def mean(self) -> Array:
        return np.nanmean(self.y, axis=0)

    @cached_property
    def sd(self) -> Array:
        return np.nanstd(self.y, axis=0)

    @cached_property
    def counts(self) -> Array:
        """(m,): how many values each column has."""
        return (~np.isnan(self.y)).sum(axis=0)

    @cached_property
    def wide_sd(self) -> Array:
        """The sd, widened where the values are so few that it may be far too small."""
        return self.sd * np.sqrt(1 + (_VALUES_OF_DOUBLING / self.counts) ** 3)

    @cached_property
    def change_sizes(self) -> Array:
        """(m,): how far each column moves from one of its values to the next."""
        return np.array([change_size(y[~np.isnan(y)]) for y in self.y.T])

    @cached_property
    def standardised(self) -> Array:
        return (self.y - self.mean) / self.sd

    @cached_property
    def periods(self) -> Array:
        return np.array([aggregation.period for aggregation in self.aggregations])

    @cached_property
    def weights(self) -> Array:
        """(m, lags): what each column gives to lags 0, 1, ... of its underlying series."""
        weights = np.zeros((self.m, max(len(x.weights) for x in self.aggregations)))
        for i, aggregation in enumerate(self.aggregations):
            weights[i, : len(aggregation.weights)] = aggregation.weights
        return weights

    @cached_property
    def totals(self) -> Array:
        """(m,): each column's mean, over that of its underlying series."""
        return self.weights.sum(axis=1)

    @cached_property
    def drifts(self) -> Array:
        """(m,): each underlying series' mean change in a row, from its first value to its last."""
        drifts = np.empty(self.m)
        for i, y in enumerate(self.y.T):
            first, last = np.flatnonzero(~np.isnan(y))[[0, -1]]
            drifts[i] = (y[last] - y[first]) / (last - first)
        return drifts / self.totals

    @property
    def rows_with_values(self) -> int:
        return int((~np.isnan(self.y)).any(axis=1).sum())

    @property
    def coarse(self) -> dict[int, tuple[float, ...]]:
        """The weights of each coarse column, by its position."""
        return {i: x.weights for i, x in enumerate(self.aggregations) if x.period > 1}

    @property
    def is_numbered(self) -> bool:
        """Whether the labels only count positions."""
        return self.labels.equals(pd.RangeIndex(self.m))

    @property
    def names(self) -> tuple[str, ...]:
        """The labels as text. Those that are only positions read "column_0" and so on."""
        if self.is_numbered:
            return tuple(f"column_{i}" for i in range(self.m))
        return tuple(map(str, storable(self.labels)))

    def depth(self, lags: int) -> int:
        """How many times the state must hold, for an autoregression and for the coarse columns."""
        return max(lags, self.weights.shape[1])

    def when(self, row: int) -> str:
        """A row, as a message names it."""
        return when(row, self.times)

    def listed(self, positions: Iterable[int]) -> str:
        """Some columns, as a message names them."""
        return listed(self.labels, positions)


def listed(labels: pd.Index, positions: Iterable[int]) -> str:
    """The labels at some positions, as a message names them."""
    names = [repr(label) for label in labels[list(positions)].tolist()]
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED} more"
    return ", ".join(names)


def _lone_label(observed: TensorLike) -> Hashable:
    """The label of data that have one column."""
    if isinstance(observed, pd.DataFrame):
        return single_level(observed.columns)[0]
    if isinstance(observed, pd.Series) and observed.name is not None:
        return observed.name
    return 0


def check_distinct(labels: pd.Index, argument: str) -> None:
    """Refuse columns that cannot be told apart by name."""
    if labels.has_duplicates:
        repeated = listed(labels, np.flatnonzero(labels.duplicated())[:1])
        raise ValueError(f"{argument} has several columns named {repeated}. Rename or drop some.")


def is_constant(y: Array) -> Array:
    """(m,): whether each column has only one value, but for rounding."""
    spread = np.nanmax(y, axis=0) - np.nanmin(y, axis=0)
    return spread <= _ROUNDING * np.nanmax(np.abs(y), axis=0)


def _check_varying(y: Array, labels: pd.Index, argument: str) -> None:
    """Refuse columns that give their priors no scale."""
    empty = np.flatnonzero(np.isnan(y).all(axis=0))
    if len(empty):
        raise ValueError(
            f"{argument} has no values in the column(s) {listed(labels, empty)}. Drop them, as "
            "with .dropna(axis=1, how='all')."
        )
    constant = np.flatnonzero(is_constant(y))
    if len(constant):
        raise ValueError(
            f"{argument} has only one distinct value in the column(s) {listed(labels, constant)}, "
            "which gives their priors no scale. Drop them."
        )


def _aggregations(
    coarse: CoarseLike | None, y: Array, labels: pd.Index, own: pd.Index, times: pd.Index | None
) -> tuple[Aggregation, ...]:
    """How each column is observed. `coarse` may use its label or the user's `own` form of that."""
    aggregations = [FINE] * len(labels)
    if coarse is None:
        return tuple(aggregations)
    if not isinstance(coarse, Mapping):
        raise TypeError(f"coarse must be a dict such as {{'gdp': 'growth'}}; got {coarse!r}.")
    positions = {label: i for index in (labels, own) for i, label in enumerate(index)}
    for label, rule in coarse.items():
        if label not in positions:
            raise ValueError(
                f"coarse names {label!r}, but the columns of observed are "
                f"{listed(labels, range(len(labels)))}."
            )
        i = positions[label]
        aggregations[i] = read_aggregation(label, rule, np.flatnonzero(~np.isnan(y[:, i])), times)
    return tuple(aggregations)


def read_columns(
    title: str,
    observed: TensorLike | None,
    coarse: CoarseLike | None,
    dims: str | Sequence[str] | None,
    irregular: bool,
) -> ObservedColumns:
    """Read the data of the distribution `title`, in the current model."""
    if observed is None:
        raise TypeError(
            f"{title} needs observed data, which give its priors their scale. To simulate without "
            "data, use DLM."
        )
    model = pm.modelcontext(None)
    table = read_observed(model, observed, as_dims(dims), has_columns=True, irregular=irregular)
    if table.array.ndim > 2:
        raise ValueError(
            f"observed has shape {table.array.shape}, but {title} takes one table, of shape "
            "(times, columns)."
        )
    if table.array.ndim == 1:
        y = table.array[:, None]
        held = table.value[:, None]
        labels = pd.Index([_lone_label(observed)], tupleize_cols=False)
    else:
        y = table.array
        held = table.value
        labels = pd.RangeIndex(y.shape[1]) if table.indexes[1] is None else table.indexes[1]
    check_size(T=len(y), m=len(labels), p=1)
    check_distinct(labels, "observed")
    _check_varying(y, labels, "observed")
    times = table.indexes[0]
    own = observed.columns if isinstance(observed, pd.DataFrame) else labels
    aggregations = _aggregations(coarse, y, labels, own, times)
    return ObservedColumns(y=y, held=held, labels=labels, times=times, aggregations=aggregations)
