"""A change at a known time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._types import TensorLike
from ..arguments import StartLike
from ..tables.clock import rows_around
from .base import Setting
from .dated import Dated

# The regressor, from the number of rows since the change.
_KINDS = {
    "step": lambda n: n >= 0,
    "pulse": lambda n: n == 0,
    "slope": lambda n: np.maximum(n + 1, 0),
}


class Intervention(Dated):
    """An effect of unknown size, from the first row at or after a time.

    It carries on into forecasts.

    Parameters
    ----------
    at : time or int
        A time like those of the data's index, or a row number if the data have no index.
    kind : {"step", "pulse", "slope"}
        The regressor is 1, 1, 1, ..., or 1, 0, 0, ..., or 1, 2, 3, ... from that row on.
    name, m0, C0 : optional
        See `Component`. An intervention after the data's end needs a proper `C0`.

    Examples
    --------
    >>> dam = dlm.Intervention(1899, name="dam")
    """

    _default_name = "intervention"

    def __init__(
        self,
        at: Hashable,
        kind: str = "step",
        *,
        name: str | None = None,
        m0: TensorLike | None = None,
        C0: StartLike = None,
    ) -> None:
        super().__init__(name, W=0, m0=m0, C0=C0)
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(
                f"{self._argument('kind')} must be one of {list(_KINDS)}; got {kind!r}."
            )
        self._at = at
        self._kind = kind

    def _row(self, index: pd.Index) -> int:
        """The first row at or after the time."""
        rows_before, _ = rows_around(index, self._at, self._argument("at"))
        return rows_before

    def _find_effects(self, setting: Setting) -> list[str]:
        index = setting.times
        if index is None:
            raise ValueError(
                f"Intervention {self.name!r} needs observed data, or a time coordinate."
            )
        if self._row(index) == 0:
            raise ValueError(
                f"{self._argument('at')} must come after the data's first time, {index[0]}; got "
                f"{self._at!r}. A change that the data start with cannot be told from their level."
            )
        return [self.name]

    def _columns_at(self, index: pd.Index) -> Array:
        since = np.arange(len(index)) - self._row(index)
        return _KINDS[self._kind](since).astype(float)[:, None]
