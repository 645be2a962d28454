"""What the zeros of a series imply for the amounts between them."""

import numpy as np
import pandas as pd

from ..._kernels.runtime.jit import Array
from .occurrence.model import NoSales, SalesOccurrence

# Amounts are taken to come in packs once chance is this unlikely to give them a common divisor.
_COINCIDENCE = 1e-3
# Above this, every float is a whole number.
_LARGEST_EXACT_INTEGER = 2**53
# The rows of sales after which a trend gets half the trust that it would get in the end.
_SHORT_LIFE = 3
# The log mentions a closure that is likelier than this.
_NOTABLE_CHANCE = 0.1


def unit_of(amounts: Array) -> float:
    """What every amount is a multiple of: the size of a pack, 1, or 0 if they are not whole."""
    if (amounts % 1).any() or amounts.max(initial=0) > _LARGEST_EXACT_INTEGER:
        return 0.0
    pack = float(np.gcd.reduce(amounts.astype(np.int64))) or 1.0
    chance = pack ** (1.0 - len(amounts))
    return pack if chance < _COINCIDENCE else 1.0


def trend_trust(y: pd.Series, regularity: float) -> float:
    """How far to trust a trend in the amounts of a series with zeros, from 0 to 1.

    Changes between scattered sales are mostly noise. And the trend of a short life, such as the
    rise after a launch, must not run on through the zeros that follow it.
    """
    sales = np.flatnonzero(y > 0)
    last_row = np.flatnonzero(y.notna())[-1]
    life = sales[-1] + 1 - sales[0]
    age = last_row + 1 - sales[0]
    return float(regularity * life / (age + _SHORT_LIFE)) ** 2


def describe_zeros(y: pd.Series, occurrence: SalesOccurrence | NoSales, unit: float) -> str:
    """A remark for the log on how y's zeros are modelled."""
    if isinstance(occurrence, NoSales):
        return "all values are 0, and so is the forecast"
    remark = f"whether and how much, since {(y == 0).sum()} of the values are 0"
    if unit > 1:
        remark += f"; in packs of {unit:g}"
    chance = occurrence.chance_of_being_shut()
    if chance > _NOTABLE_CHANCE:
        remark += f"; a {chance:.0%} chance that it is now closed or withdrawn"
    return remark
