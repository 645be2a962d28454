"""What a season or a regressor adds to the log odds of a sale.

Rows fall into groups: the phases of a season, or bands of a regressor's values. A group's offset
compares its share of sales with the share that was expected of it. A row's offset never uses its
own cycle. So the filter's evidence is that of predictions, and it tells a season that comes back
from one long closure.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, logit

from ...._kernels.runtime.jit import Array, Indices

# The prior chance that the groups make no difference.
_NO_EFFECT = 0.7
# Each candidate starts every group with some rows' worth of the expected share, and keeps a part
# of its counts from one cycle to the next. Very few rows suit closed days and opening hours.
_STEADY = ((20.0, 1.0), (5.0, 1.0), (1.0, 1.0), (0.1, 1.0), (0.005, 1.0))
_CHANGING = ((0.5, 0.8), (0.005, 0.6))
# Shares stay this far from 0 and 1, so that every row remains possible.
_EDGE = 1e-5


class Grouping(NamedTuple):
    group: Indices  # (T,)
    cycle: Indices  # (T,) counted from 0
    size: int  # the number of groups
    may_change: bool
    blur: float = 0.0  # how much a row counts for the groups on either side


class Candidates(NamedTuple):
    """C ways to estimate the offsets, of which the first is that there are none."""

    prior: Array  # (C,)
    past: Array  # (C, T) for each row
    ahead: Array  # (C, groups) given all the rows


def _by_cycle(grouping: Grouping, values: Array) -> Array:
    """(cycles + 2, groups): sums, where row c + 1 is cycle c and the outer rows are empty."""
    totals = np.zeros((grouping.cycle.max() + 3, grouping.size))
    np.add.at(totals, (grouping.cycle + 1, grouping.group), values)
    neighbours = np.roll(totals, 1, axis=1) + np.roll(totals, -1, axis=1)
    return totals + grouping.blur * neighbours


def _table(grouping: Grouping, sold: Array, expected: Array, rows: float, kept: float) -> Array:
    """(cycles + 1, groups): the offsets at the start of each cycle."""
    is_seen = ~np.isnan(sold)
    counted = (1.0 * is_seen, np.nan_to_num(sold), expected * is_seen)
    totals = np.array([_by_cycle(grouping, x) for x in counted])
    earlier = lfilter([1.0], [1.0, -kept], totals[:, :-1], axis=1)
    # A group's first cycle has no earlier one. Without the next one's help, its closed season
    # would pass for a closure.
    following = np.concatenate([totals[:, 2:], totals[:, -1:]], axis=1)
    seen, sales, expected_sales = np.where(earlier[0] > grouping.blur, earlier, earlier + following)

    usual = np.divide(expected_sales, seen, out=np.full_like(seen, 0.5), where=seen > 0)
    usual = usual.clip(_EDGE, 1 - _EDGE)
    share = (sales + rows * usual) / (seen + rows)
    return logit(share.clip(_EDGE, 1 - _EDGE)) - logit(usual)


def candidates_for(grouping: Grouping, sold: Array, log_odds: Array) -> Candidates:
    """`log_odds`, (T,), are those without this grouping. A NaN in `sold` counts for nothing."""
    settings = _STEADY + _CHANGING if grouping.may_change else _STEADY
    tables = [_table(grouping, sold, expit(log_odds), *setting) for setting in settings]
    stacked = np.array([np.zeros_like(tables[0]), *tables])
    # The groups that the last cycle has not reached yet must not fade for it.
    last_cycle = np.zeros(grouping.size, np.int64)
    np.maximum.at(last_cycle, grouping.group, grouping.cycle + 1)
    return Candidates(
        prior=np.r_[_NO_EFFECT, np.full(len(settings), (1 - _NO_EFFECT) / len(settings))],
        past=stacked[:, grouping.cycle, grouping.group],
        ahead=stacked[:, last_cycle, np.arange(grouping.size)],
    )


def pooled(rivals: list[Candidates], weights: Array) -> Candidates:
    """The candidates of several groupings as one set. They share the first, which is none."""
    shares = weights / weights.sum()
    priors = [share * x.prior[1:] for share, x in zip(shares, rivals, strict=True)]
    return Candidates(
        prior=np.concatenate([[_NO_EFFECT], *priors]),
        past=np.concatenate([rivals[0].past[:1], *(x.past[1:] for x in rivals)]),
        ahead=np.concatenate([rivals[0].ahead[:1], *(x.ahead[1:] for x in rivals)]),
    )
