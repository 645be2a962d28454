"""The filter of whether a sale occurs, against a sum over every path of its hidden state."""

import itertools

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import expit

from pymc_dlm._workflows.auto.occurrence import regimes
from pymc_dlm._workflows.auto.occurrence.offsets import Grouping, candidates_for
from tests.chains import THRESHOLD

SOLD, OFFSETS = np.array([0, 1, np.nan, 1, 0]), np.array([0.3, -1, 0, 2, 0.5])
T = len(SOLD)
DYNAMICS = regimes.dynamics_for(T, centre=-1.0, spacing=9.0)
K = len(DYNAMICS.levels)
# The states are numbered: open at each level, closed at each level, waiting, withdrawn.
OPEN, CLOSED, WAITING, WITHDRAWN = slice(K), slice(K, 2 * K), 2 * K, 2 * K + 1


def transition(h, t):
    closing, reopening, ending = DYNAMICS.closing[h], DYNAMICS.reopening[h], 0.05 / T
    matrix = np.zeros((2 * K + 2, 2 * K + 2))
    matrix[OPEN, OPEN] = (1 - closing - ending) * DYNAMICS.walk[h]
    matrix[OPEN, CLOSED] = closing * np.eye(K)
    matrix[OPEN, WITHDRAWN] = ending
    matrix[CLOSED, OPEN] = reopening * DYNAMICS.walk[h]
    matrix[CLOSED, CLOSED] = (1 - reopening) * np.eye(K)
    matrix[WAITING, OPEN] = DYNAMICS.level_prior / (T + 1 - t)
    matrix[WAITING, WAITING] = 1 - 1 / (T + 1 - t)
    matrix[WITHDRAWN, WITHDRAWN] = 1
    assert_allclose(matrix.sum(1), 1)
    return matrix


def joint_of_last_state():
    """(H, states): with the data."""
    paths = np.array(list(itertools.product(range(2 * K + 2), repeat=T)))
    start = np.r_[0.85 * DYNAMICS.level_prior, np.zeros(K), 0.15, 0]
    found = []
    for h, weight in enumerate(DYNAMICS.weight):
        chance = weight * start[paths[:, 0]]
        for t in range(T):
            if t:
                chance *= transition(h, t)[paths[:, t - 1], paths[:, t]]
            sale = np.r_[expit(DYNAMICS.levels + OFFSETS[t]), np.zeros(K + 2)][paths[:, t]]
            if not np.isnan(SOLD[t]):
                chance *= sale if SOLD[t] else 1 - sale
        found.append(np.bincount(paths[:, -1], chance))
    return np.array(found)


def test_the_filter_and_its_forecast_are_those_from_enumeration():
    joint = joint_of_last_state()
    filtered = regimes.run_filter(SOLD, OFFSETS[None], DYNAMICS)
    assert_allclose(np.exp(filtered.evidence[-1, :, 0]), joint.sum(1))
    assert_allclose(filtered.last.closed[:, 0], joint[:, CLOSED] / joint.sum(1, keepdims=True))

    stays = 1 - DYNAMICS.closing * DYNAMICS.recurs
    is_open = stays @ joint[:, OPEN] + DYNAMICS.reopening @ joint[:, CLOSED]
    chance, n = is_open @ expit(DYNAMICS.levels + 0.7) / joint.sum(), 100_000
    draws = regimes.simulate(filtered, DYNAMICS, np.array([0.7]), n, np.random.default_rng(0))
    assert abs(draws.mean() - chance) < THRESHOLD * np.sqrt(chance * (1 - chance) / n)


def test_an_offset_is_a_beta_binomial_prediction_that_never_reads_its_own_cycle():
    cycle, group = np.divmod(np.arange(8), 2)
    grouping = Grouping(group=group, cycle=cycle, size=2, may_change=False)
    sold = np.array([1, 0, 1, 0, 0, 0, 1, 1.0])
    found = candidates_for(grouping, sold, np.zeros(8))
    # This candidate starts each group with one row's worth of a half.
    assert_allclose(expit(found.past[3, ::2]), [1.5 / 2, 1.5 / 2, 2.5 / 3, 2.5 / 4])
    assert_allclose(expit(found.ahead[3]), [3.5 / 5, 1.5 / 5])
    for t in range(8):
        changed = np.where(np.arange(8) == t, 1 - sold, sold)
        assert_allclose(candidates_for(grouping, changed, np.zeros(8)).past[:, t], found.past[:, t])
