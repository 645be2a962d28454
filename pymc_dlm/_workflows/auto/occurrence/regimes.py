"""A hidden Markov model of whether a series is open, and of its log odds of a sale while it is.

A series is waiting for its launch, open, closed for a while, or withdrawn. A run of zeros is a
closure or a withdrawal in so far as the usual chance of a sale fails to explain it, so no rule of
thumb has to tell them from intermittent demand.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import expit, logsumexp

from ...._kernels.runtime.jit import Array

# The prior chance that the data begin before the launch. A lone sale is far more often a rare order
# than a launch, and taking it for one would multiply the forecast.
_LAUNCH, _LONE_LAUNCH = 0.15, 0.005
# The expected numbers, over the whole series, of events that a forecast does not foresee.
_WITHDRAWALS, _CLOSURES, _JUMPS = 0.05, 0.1, 0.1
# The level's prior is flat between these log odds, with a further share at the top: "always".
_LOWEST, _HIGHEST, _ALWAYS = -9.0, 9.0, 0.25
# How far the level drifts over the whole series, and the prior weight of each size.
_DRIFTS = {0.0: 0.75, 1.5: 0.15, 5.0: 0.1}
# Closures may recur, as stock-outs and the lulls between bursts of orders do. These are the shares
# of the time, the mean lengths in rows, and the prior weight of each pair.
_CLOSED_SHARES, _CLOSED_LENGTHS = (0.1, 0.3, 0.5, 0.7, 0.85, 0.93), (3, 8, 25)
_RECURRING_WEIGHT = 0.003
# One closure is no pattern, so a pair that expects fewer than this in the data has less weight.
_SEVERAL = 6


class Dynamics(NamedTuple):
    """H hypotheses on how the state moves from one row to the next, over a grid of K levels."""

    weight: Array  # (H,) their prior
    closing: Array  # (H,) the chance that an open series closes
    recurs: Array  # (H,) 1 if a forecast should expect such closures, and else 0
    reopening: Array  # (H,)
    walk: Array  # (H, K, K) from one level to another
    levels: Array  # (K,)
    level_prior: Array  # (K,)


class Belief(NamedTuple):
    """The state's probabilities, under H hypotheses and for C sets of offsets."""

    waiting: Array  # (H, C, 1)
    open: Array  # (H, C, K)
    closed: Array  # (H, C, K), with the level that it will reopen at
    withdrawn: Array  # (H, C, 1)


class Filtered(NamedTuple):
    last: Belief  # given all the rows
    evidence: Array  # (T, H, C) log p(hypothesis, the rows up to each)

    def weights(self) -> Array:
        """(H, C): the posterior of the hypotheses and the sets of offsets together."""
        return np.exp(self.evidence[-1] - logsumexp(self.evidence[-1]))


def _walk(level_prior: Array, spacing: float, variance: float, jump: float) -> Array:
    """One row's move: a random walk on the grid, or a jump to a fresh level."""
    K = len(level_prior)
    rates = variance / (2 * spacing**2) * (np.eye(K, k=1) + np.eye(K, k=-1))
    walk = expm(rates - np.diag(rates.sum(1))).clip(0) if variance else np.eye(K)
    return (1 - jump) * walk + jump * level_prior


class _Hypothesis(NamedTuple):
    weight: float
    drift: float
    closing: float
    recurs: bool
    length: float  # of a closure, on average


def _hypotheses(T: int) -> list[_Hypothesis]:
    recurring = []
    for share, length in product(_CLOSED_SHARES, _CLOSED_LENGTHS):
        closing = share / (1 - share) / length
        # Any likelier, and the sales would come no more in bursts than by chance.
        if closing + 1 / length < 0.9:
            count = T * share / length
            weight = _RECURRING_WEIGHT * min(count / _SEVERAL, 1) ** 3
            recurring.append(_Hypothesis(weight, 0.0, closing, True, length))
    rest = 1 - sum(x.weight for x in recurring)
    rare = [
        _Hypothesis(rest * weight / 2, drift, _CLOSURES / T, False, length)
        for drift, weight in _DRIFTS.items()
        for length in (2, max(T / 8, 4))
    ]
    return rare + recurring


def dynamics_for(T: int, centre: float, spacing: float) -> Dynamics:
    """For T rows. The grid of levels goes through `centre`, where it must be most exact."""
    levels = np.arange(_LOWEST + (centre - _LOWEST) % spacing, _HIGHEST, spacing)
    level_prior = np.full(len(levels), (1 - _ALWAYS) / len(levels))
    level_prior[-1] += _ALWAYS
    walks = {sd: _walk(level_prior, spacing, sd**2 / T, _JUMPS / T) for sd in _DRIFTS}
    hypotheses = _hypotheses(T)
    return Dynamics(
        weight=np.array([x.weight for x in hypotheses]),
        closing=np.array([x.closing for x in hypotheses]),
        recurs=np.array([float(x.recurs) for x in hypotheses]),
        reopening=np.array([1 / x.length for x in hypotheses]),
        walk=np.array([walks[x.drift] for x in hypotheses]),
        levels=levels,
        level_prior=level_prior,
    )


def _first(dynamics: Dynamics, count: int, launch: float) -> Belief:
    shape = (len(dynamics.weight), count, 1)
    opened = np.full(shape, 1 - launch) * dynamics.level_prior
    return Belief(
        waiting=np.full(shape, launch),
        open=opened,
        closed=np.zeros_like(opened),
        withdrawn=np.zeros(shape),
    )


def _advance(belief: Belief, dynamics: Dynamics, t: int, T: int) -> Belief:
    """From row t − 1 to row t. A launch is equally likely at each row."""
    launching = belief.waiting / (T + 1 - t)
    closing = belief.open * dynamics.closing[:, None, None]
    reopening = belief.closed * dynamics.reopening[:, None, None]
    ending = belief.open * (_WITHDRAWALS / T)
    staying = belief.open - closing - ending + reopening
    return Belief(
        waiting=belief.waiting - launching,
        open=staying @ dynamics.walk + launching * dynamics.level_prior,
        closed=belief.closed + closing - reopening,
        withdrawn=belief.withdrawn + ending.sum(-1, keepdims=True),
    )


def _observe(belief: Belief, is_sold: bool, log_odds: Array) -> tuple[Belief, Array]:
    """The belief given one row, and the probability that the row had, (H, C)."""
    if is_sold:
        opened = belief.open * expit(log_odds)
        total = opened.sum(-1, keepdims=True)
        nothing = np.zeros_like(total)
        return Belief(nothing, opened / total, np.zeros_like(opened), nothing), total[..., 0]
    joint = belief._replace(open=belief.open * expit(-log_odds))
    total = (joint.open + joint.closed).sum(-1, keepdims=True) + joint.waiting + joint.withdrawn
    return Belief._make(x / total for x in joint), total[..., 0]


def run_filter(sold: Array, offsets: Array, dynamics: Dynamics) -> Filtered:
    """`sold` is (T,), with 1, 0 or NaN. `offsets`, (C, T), are candidates to add to the level."""
    T = len(sold)
    launch = _LAUNCH if (sold > 0).sum() > 1 else _LONE_LAUNCH
    belief = _first(dynamics, len(offsets), launch)
    chances = np.ones((T, len(dynamics.weight), len(offsets)))
    for t in range(T):
        if t:
            belief = _advance(belief, dynamics, t, T)
        if not np.isnan(sold[t]):
            belief, chances[t] = _observe(
                belief, sold[t] > 0, offsets[:, t, None] + dynamics.levels
            )
    evidence = np.log(dynamics.weight)[:, None] + np.log(chances).cumsum(0)
    return Filtered(last=belief, evidence=evidence)


def simulate(
    filtered: Filtered, dynamics: Dynamics, offsets: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw the next rows, (count, steps), after a filter with one set of offsets.

    Only closures that recur are foreseen. The level stays where it is, since a walk on the log
    odds would raise the expected sales of a series that is dying out.
    """
    last, K = filtered.last, len(dynamics.levels)
    states = np.concatenate([last.open, last.closed, last.waiting + last.withdrawn], axis=-1)
    joint = filtered.weights() * states[:, 0]
    drawn = rng.choice(joint.size, count, p=joint.ravel() / joint.sum())
    hypothesis, state = np.unravel_index(drawn, joint.shape)
    level, is_open, is_gone = dynamics.levels[state % K], state < K, state == 2 * K
    closing = (dynamics.closing * dynamics.recurs)[hypothesis]
    reopening = np.where(is_gone, 0.0, dynamics.reopening[hypothesis])

    sold = np.empty((count, len(offsets)))
    for t, offset in enumerate(offsets):
        is_open ^= rng.random(count) < np.where(is_open, closing, reopening)
        sold[:, t] = is_open & (rng.random(count) < expit(level + offset))
    return sold
