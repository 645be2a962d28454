"""The regressors of an automatic model, and the prior of their coefficients.

An effect here is how far a regressor moves the series as it crosses its whole range.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import null_space

from ..._kernels.runtime.jit import Array
from ..._model.components.regression import Regression
from ..._model.tables.values import as_floats
from ..._types import Mask
from ..inputs import TableLike, regressors_at, require_rows

# A regressor has fully varied if its range is this share of its size.
_FULL_VARIATION = 0.25
# Below this share, its range is rounding error.
_ROUNDING = 1e-12


class RegressorRows(NamedTuple):
    """The k regressors of a series of T rows."""

    table: TableLike  # for `Regression`, with any later rows
    values: Array  # (T, k) at the data's times
    is_observed: Mask  # (T,) the rows that the DLM learns from

    @property
    def k(self) -> int:
        return self.values.shape[1]


def read_regressors(X: TableLike | None, y: pd.Series, *, by_label: bool) -> RegressorRows:
    """Match the user's X to y's rows: by its index if it has one and `by_label`, else in order."""
    rows = regressors_at(X, y.index, "X", by_label=by_label)
    is_observed = y.notna().to_numpy()
    require_rows(rows, is_observed, "X")
    table: TableLike = rows
    if by_label and isinstance(X, pd.Series | pd.DataFrame | xr.DataArray):
        table = X
    return RegressorRows(table=table, values=rows.to_numpy(float), is_observed=is_observed)


class _Extents(NamedTuple):
    """The units of each regressor, as (k,) arrays."""

    sizes: Array  # its largest absolute value
    ranges: Array
    varies: Mask


def _extents(regressors: RegressorRows) -> _Extents:
    observed = regressors.values[regressors.is_observed]
    sizes = np.zeros(regressors.k)
    ranges = np.zeros(regressors.k)
    if len(observed):
        sizes = np.abs(observed).max(0)
        ranges = np.ptp(observed, axis=0)
    varies = ranges > _ROUNDING * sizes
    # A column that is constant so far has only its other rows to say what units it is in.
    all_rows = as_floats(regressors.table, "X").reshape(-1, regressors.k)
    for j in np.flatnonzero(~varies):
        sizes[j] = np.nanmax(np.abs(all_rows[:, j])) or 1.0
        ranges[j] = sizes[j]
    return _Extents(sizes=sizes, ranges=ranges, varies=varies)


def regression(
    regressors: RegressorRows, *, known_sd: float, unknown_sd: float, measured_squares: Array
) -> list[Regression]:
    """The regression on all the regressors, or nothing if there are none.

    An effect that the data can show has the prior standard deviation `known_sd`. The data say
    little or nothing of a column that hardly varied, or of the difference between columns that
    always moved together. Those get `unknown_sd`, unless `measured_squares`, the square of each
    coefficient beyond what chance explains, says otherwise.
    """
    if not regressors.k:
        return []
    sizes, ranges, varies = _extents(regressors)
    unknown_sds = unknown_sd * np.minimum(ranges / sizes, 1)
    by_variation = known_sd * np.minimum(ranges / sizes / _FULL_VARIATION, 1) ** 2
    by_measurement = 2 * np.sqrt(measured_squares) * ranges
    sds = np.max([unknown_sds, by_variation, by_measurement], 0).clip(max=known_sd)

    observed = regressors.values[regressors.is_observed]
    movements = np.where(varies, observed - observed[:1], 0.0) / ranges
    unknown_directions = null_space(movements.T @ movements, rcond=1e-10)
    if not unknown_directions.size:
        return [Regression(regressors.table, C0=(sds / ranges) ** 2)]
    onto_unknown = unknown_directions @ unknown_directions.T
    onto_known = np.eye(regressors.k) - onto_unknown
    root = np.hstack([onto_known * sds, onto_unknown * unknown_sds]) / ranges[:, None]
    return [Regression(regressors.table, C0=root @ root.T)]
