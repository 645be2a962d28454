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


class _Estimator(NamedTuple):
    """One way to estimate each group's share of sales."""

    prior_rows: float  # a group starts with this many rows' worth of the expected share
    discount: float = 1.0  # the part of its counts that it keeps from one cycle to the next


# Very few prior rows suit closed days and opening hours.
_STEADY = [_Estimator(prior_rows=rows) for rows in (20.0, 5.0, 1.0, 0.1, 0.005)]
_CHANGING = [_Estimator(prior_rows=0.5, discount=0.8), _Estimator(prior_rows=0.005, discount=0.6)]
# The prior chance that the groups make no difference.
_NO_EFFECT = 0.7
# Shares stay this far from 0 and 1, so that every row remains possible.
_MARGIN = 1e-5


class Grouping(NamedTuple):
    """The group and the cycle of each row."""

    group: Indices  # (T,)
    cycle: Indices  # (T,) counted from 0
    size: int  # the number of groups
    may_change: bool  # whether the groups' offsets may change over the cycles
    blur: float = 0.0  # how much a row counts for the groups on either side


class OffsetCandidates(NamedTuple):
    """C estimates of the offsets, of which the first is that there are none."""

    prior: Array  # (C,)
    past: Array  # (C, T) for each row
    ahead: Array  # (C, groups) given all the rows


def _sums_by_cycle(grouping: Grouping, values: Array) -> Array:
    """Sums, (cycles + 2, groups). Row c + 1 is cycle c, and the outer rows are empty."""
    sums = np.zeros((grouping.cycle.max() + 3, grouping.size))
    np.add.at(sums, (grouping.cycle + 1, grouping.group), values)
    neighbours = np.roll(sums, 1, axis=1) + np.roll(sums, -1, axis=1)
    return sums + grouping.blur * neighbours


def _tally(grouping: Grouping, sold: Array, log_odds: Array) -> Array:
    """The observed rows, the sales and the expected sales, as (3, cycles + 2, groups)."""
    is_observed = ~np.isnan(sold)
    rows = is_observed.astype(float)
    sales = np.nan_to_num(sold)
    expected_sales = np.where(is_observed, expit(log_odds), 0.0)
    return np.array([_sums_by_cycle(grouping, x) for x in (rows, sales, expected_sales)])


def _estimate_offsets(tally: Array, blur: float, estimator: _Estimator) -> Array:
    """The offsets at the start of each cycle and after the last, (cycles + 1, groups)."""
    earlier = lfilter([1.0], [1.0, -estimator.discount], tally[:, :-1], axis=1)
    # A group's first cycle has no earlier one. Without the next one's help, its closed season
    # would pass for a closure.
    following = np.concatenate([tally[:, 2:], tally[:, -1:]], axis=1)
    has_earlier_rows = earlier[0] > blur
    rows, sales, expected_sales = np.where(has_earlier_rows, earlier, earlier + following)

    expected_share = np.divide(expected_sales, rows, out=np.full_like(rows, 0.5), where=rows > 0)
    expected_share = expected_share.clip(_MARGIN, 1 - _MARGIN)
    share = (sales + estimator.prior_rows * expected_share) / (rows + estimator.prior_rows)
    return logit(share.clip(_MARGIN, 1 - _MARGIN)) - logit(expected_share)


def candidates_for(grouping: Grouping, sold: Array, log_odds: Array) -> OffsetCandidates:
    """Estimate a grouping's offsets in each way.

    `sold` is (T,), and a NaN in it counts for nothing. `log_odds`, (T,), are those of a sale
    without this grouping.
    """
    estimators = _STEADY + _CHANGING if grouping.may_change else _STEADY
    tally = _tally(grouping, sold, log_odds)
    estimates = [_estimate_offsets(tally, grouping.blur, estimator) for estimator in estimators]
    offsets = np.array([np.zeros_like(estimates[0]), *estimates])
    # The groups that the last cycle has not reached yet must not fade for it.
    next_cycle = np.zeros(grouping.size, np.int64)
    np.maximum.at(next_cycle, grouping.group, grouping.cycle + 1)
    prior_of_each = (1 - _NO_EFFECT) / len(estimators)
    return OffsetCandidates(
        prior=np.r_[_NO_EFFECT, np.full(len(estimators), prior_of_each)],
        past=offsets[:, grouping.cycle, grouping.group],
        ahead=offsets[:, next_cycle, np.arange(grouping.size)],
    )


def merge_candidates(rivals: list[OffsetCandidates], weights: Array) -> OffsetCandidates:
    """The candidates of several groupings as one set. They share the first, which is no offsets."""
    shares = weights / weights.sum()
    priors = [share * rival.prior[1:] for share, rival in zip(shares, rivals, strict=True)]
    return OffsetCandidates(
        prior=np.concatenate([[_NO_EFFECT], *priors]),
        past=np.concatenate([rivals[0].past[:1], *(rival.past[1:] for rival in rivals)]),
        ahead=np.concatenate([rivals[0].ahead[:1], *(rival.ahead[1:] for rival in rivals)]),
    )
