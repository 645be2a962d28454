"""The scales that default priors took from the data, and whether later data still suit them."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._kernels.runtime.jit import Array
from .columns import ObservedColumns, change_size

# A column has moved if none of its values is within this many sds of its old mean.
_FARTHEST = 4.0
# It has other units if its changes are this many times larger or smaller.
_MOST_RESCALED = 10.0
# Fewer values than this can lie close together by chance.
_VALUES_OF_SPREAD = 10


@dataclass(frozen=True, eq=False)
class ColumnScales:
    """What the default priors know of the columns with which the model was built."""

    columns: ObservedColumns
    uses_origins: bool  # some prior is centred on the columns' means
    uses_units: bool  # some prior is scaled to the columns' spread

    def _is_unsuited(self, i: int, values: Array) -> bool:
        """Whether the priors of column i are far from these values, which have no gaps."""
        columns = self.columns
        if len(values) < 2:
            return False
        nearest = np.abs(values - columns.mean[i]).min()
        if self.uses_origins and nearest > _FARTHEST * columns.wide_sd[i]:
            return True
        if not self.uses_units:
            return False
        # Rows that were appended are left out, since the changes of a growing level grow too.
        ratio = change_size(values[: columns.counts[i]]) / columns.change_sizes[i]
        if ratio > _MOST_RESCALED:
            return True
        return len(values) >= _VALUES_OF_SPREAD and ratio < 1 / _MOST_RESCALED

    def warn_if_unsuited(self, name: str, y: Array) -> None:
        """Warn if the data that the DLM `name` has now, (T, m), are far from its priors."""
        if y.shape[1:] != (self.columns.m,):
            return
        unsuited = [i for i, x in enumerate(y.T) if self._is_unsuited(i, x[~np.isnan(x)])]
        if unsuited:
            warnings.warn(
                f"The column(s) {self.columns.listed(unsuited)} of {name!r} are far in level or "
                "spread from the data with which the model was built. Its default priors are "
                "scaled to those, so the results may be badly wrong. Build a new model.",
                UserWarning,
                stacklevel=2,
            )
