"""Words that the observations' errors share."""

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from ..._types import Mask


def describe_first(y: Array, is_wrong: Mask, times: pd.Index | None, axis: int) -> str:
    """The earliest wrong value and its place, such as "-1 at time 3". Time is on `axis`."""
    t, *others = np.argwhere(np.moveaxis(is_wrong, axis, 0))[0].tolist()
    value = np.moveaxis(y, axis, 0)[t, *others]
    when = f"time {t}" if times is None else times[t]
    where = f" in series or column {others}" if others else ""
    return f"{value:g} at {when}{where}"
