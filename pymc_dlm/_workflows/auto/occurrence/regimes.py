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
from ...._types import Mask

# The prior chance that the data begin before the launch. A lone sale is far more often a rare order
# than a launch, and taking it for one would multiply the forecast.
_LAUNCH = 0.15
_LONE_LAUNCH = 0.005
# The expected numbers, over the whole series, of events that a forecast does not foresee.
_WITHDRAWALS = 0.05
_CLOSURES = 0.1
_JUMPS = 0.1
# The level's prior is flat between these log odds, with a further share at the top: "always".
_LOWEST = -9.0
_HIGHEST = 9.0
_ALWAYS = 0.25
# How far the level drifts over the whole series, and the prior weight of each size.
_DRIFTS = {0.0: 0.75, 1.5: 0.15, 5.0: 0.1}
# Closures may recur, as stock-outs and the lulls between bursts of orders do. These are the shares
# of the time, the mean lengths in rows, and the prior weight of each pair.
_CLOSED_SHARES = (0.1, 0.3, 0.5, 0.7, 0.85, 0.93)
_CLOSED_LENGTHS = (3, 8, 25)
_RECURRING_WEIGHT = 0.003
# One closure is no pattern, so a pair that expects fewer than this in the data has less weight.
_SEVERAL_CLOSURES = 6
# If the chances of closing and of reopening add up to more, sales come no more in bursts than by
# chance.
_MAX_SWITCHING = 0.9


class RegimeDynamics(NamedTuple):
    """H hypotheses on how the state moves from one row to the next, over a grid of K levels."""

    weight: Array  # (H,) their prior
    closing: Array  # (H,) the chance that an open series closes
    recurs: Mask  # (H,) whether a forecast should expect such closures
    reopening: Array  # (H,) the chance that a closed series opens
    walk: Array  # (H, K, K) the chance of going from one level to another
    levels: Array  # (K,) the log odds of a sale
    level_prior: Array  # (K,)


class RegimeBelief(NamedTuple):
    """The state's probabilities, under H hypotheses and for C sets of offsets."""

    waiting: Array  # (H, C, 1)
    open: Array  # (H, C, K)
    closed: Array  # (H, C, K), with the level that it will reopen at
    withdrawn: Array  # (H, C, 1)


class RegimePosterior(NamedTuple):
    """The result of the filter."""

    last: RegimeBelief  # given all the rows
    evidence: Array  # (T, H, C) log p(hypothesis, the rows up to each)

    def weights(self) -> Array:
        """(H, C): the posterior of the hypotheses and the sets of offsets together."""
        return np.exp(self.evidence[-1] - logsumexp(self.evidence[-1]))


def _level_transitions(level_prior: Array, spacing: float, variance: float, jump: float) -> Array:
    """The level's (K, K) transition matrix: a random walk, or a jump to a fresh level."""
    K = len(level_prior)
    rates = variance / (2 * spacing**2) * (np.eye(K, k=1) + np.eye(K, k=-1))
    generator = rates - np.diag(rates.sum(1))
    walk = expm(generator).clip(0) if variance else np.eye(K)
    return (1 - jump) * walk + jump * level_prior


class _Hypothesis(NamedTuple):
    """One row of `RegimeDynamics`."""

    weight: float
    drift: float  # the standard deviation of the level's change over the whole series
    closing: float
    recurs: bool
    length: float  # of a closure, on average


def _recurring_closures(T: int) -> list[_Hypothesis]:
    """The hypotheses under which a series closes again and again, and its level does not drift."""
    hypotheses = []
    for share, length in product(_CLOSED_SHARES, _CLOSED_LENGTHS):
        closing = share / (1 - share) / length
        if closing + 1 / length >= _MAX_SWITCHING:
            continue
        expected_closures = T * share / length
        weight = _RECURRING_WEIGHT * min(expected_closures / _SEVERAL_CLOSURES, 1) ** 3
        hypotheses.append(
            _Hypothesis(weight=weight, drift=0.0, closing=closing, recurs=True, length=length)
        )
    return hypotheses


def _hypotheses(T: int) -> list[_Hypothesis]:
    """Those of rare closures, short or long, with each drift; then those of recurring ones."""
    recurring = _recurring_closures(T)
    remaining_weight = 1 - sum(hypothesis.weight for hypothesis in recurring)
    lengths = (2, max(T / 8, 4))
    rare = [
        _Hypothesis(
            weight=remaining_weight * _DRIFTS[drift] / len(lengths),
            drift=drift,
            closing=_CLOSURES / T,
            recurs=False,
            length=length,
        )
        for drift, length in product(_DRIFTS, lengths)
    ]
    return rare + recurring


def dynamics_for(T: int, centre: float, spacing: float) -> RegimeDynamics:
    """The dynamics for T rows. The grid goes through `centre`, where it must be most exact."""
    levels = np.arange(_LOWEST + (centre - _LOWEST) % spacing, _HIGHEST, spacing)
    level_prior = np.full(len(levels), (1 - _ALWAYS) / len(levels))
    level_prior[-1] += _ALWAYS
    walks = {sd: _level_transitions(level_prior, spacing, sd**2 / T, _JUMPS / T) for sd in _DRIFTS}
    hypotheses = _hypotheses(T)
    return RegimeDynamics(
        weight=np.array([x.weight for x in hypotheses]),
        closing=np.array([x.closing for x in hypotheses]),
        recurs=np.array([x.recurs for x in hypotheses]),
        reopening=np.array([1 / x.length for x in hypotheses]),
        walk=np.array([walks[x.drift] for x in hypotheses]),
        levels=levels,
        level_prior=level_prior,
    )


def _initial_belief(dynamics: RegimeDynamics, count: int, launch: float) -> RegimeBelief:
    """The prior at the first row, for `count` sets of offsets."""
    shape = (len(dynamics.weight), count, 1)
    opened = np.full(shape, 1 - launch) * dynamics.level_prior
    return RegimeBelief(
        waiting=np.full(shape, launch),
        open=opened,
        closed=np.zeros_like(opened),
        withdrawn=np.zeros(shape),
    )


def _advance(belief: RegimeBelief, dynamics: RegimeDynamics, t: int, T: int) -> RegimeBelief:
    """Predict row t from row t − 1. A launch is equally likely at each row."""
    launching = belief.waiting / (T + 1 - t)
    closing = belief.open * dynamics.closing[:, None, None]
    reopening = belief.closed * dynamics.reopening[:, None, None]
    ending = belief.open * (_WITHDRAWALS / T)
    staying = belief.open - closing - ending + reopening
    return RegimeBelief(
        waiting=belief.waiting - launching,
        open=staying @ dynamics.walk + launching * dynamics.level_prior,
        closed=belief.closed + closing - reopening,
        withdrawn=belief.withdrawn + ending.sum(-1, keepdims=True),
    )


def _observe_sale(belief: RegimeBelief, log_odds: Array) -> tuple[RegimeBelief, Array]:
    """The belief given a sale, which only an open series has, and that sale's chance, (H, C)."""
    opened = belief.open * expit(log_odds)
    chance = opened.sum(-1, keepdims=True)
    updated = RegimeBelief(
        waiting=np.zeros_like(chance),
        open=opened / chance,
        closed=np.zeros_like(opened),
        withdrawn=np.zeros_like(chance),
    )
    return updated, chance[..., 0]


def _observe_zero(belief: RegimeBelief, log_odds: Array) -> tuple[RegimeBelief, Array]:
    """The belief given a zero, and that zero's chance, (H, C)."""
    joint = belief._replace(open=belief.open * expit(-log_odds))
    chance = (joint.open + joint.closed).sum(-1, keepdims=True) + joint.waiting + joint.withdrawn
    return RegimeBelief._make(part / chance for part in joint), chance[..., 0]


def run_filter(sold: Array, offsets: Array, dynamics: RegimeDynamics) -> RegimePosterior:
    """Filter `sold`, (T,) with 1, 0 or NaN, for each of C sets of offsets to the level, (C, T)."""
    T = len(sold)
    launch = _LAUNCH if np.count_nonzero(sold > 0) > 1 else _LONE_LAUNCH
    belief = _initial_belief(dynamics, len(offsets), launch)
    chances = np.ones((T, len(dynamics.weight), len(offsets)))
    for t in range(T):
        if t > 0:
            belief = _advance(belief, dynamics, t, T)
        if np.isnan(sold[t]):
            continue
        observe = _observe_sale if sold[t] > 0 else _observe_zero
        belief, chances[t] = observe(belief, offsets[:, t, None] + dynamics.levels)
    evidence = np.log(dynamics.weight)[:, None] + np.log(chances).cumsum(0)
    return RegimePosterior(last=belief, evidence=evidence)


def simulate(
    regimes: RegimePosterior,
    dynamics: RegimeDynamics,
    offsets: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Draw whether the next rows have sales, (count, steps), after a filter of one set of offsets.

    Only closures that recur are foreseen. The level stays where it is, since a walk on the log
    odds would raise the expected sales of a series that is dying out.
    """
    last = regimes.last
    K = len(dynamics.levels)
    # The states are numbered: open at each level, closed at each level, and not on sale at all.
    states = np.concatenate([last.open, last.closed, last.waiting + last.withdrawn], axis=-1)
    joint = regimes.weights() * states[:, 0]
    drawn = rng.choice(joint.size, count, p=joint.ravel() / joint.sum())
    hypothesis, state = np.unravel_index(drawn, joint.shape)
    level = dynamics.levels[state % K]
    is_open = state < K
    is_gone = state == 2 * K
    closing = np.where(dynamics.recurs, dynamics.closing, 0.0)[hypothesis]
    reopening = np.where(is_gone, 0.0, dynamics.reopening[hypothesis])

    sold = np.empty((count, len(offsets)))
    for t, offset in enumerate(offsets):
        switches = rng.random(count) < np.where(is_open, closing, reopening)
        is_open ^= switches
        sold[:, t] = is_open & (rng.random(count) < expit(level + offset))
    return sold
