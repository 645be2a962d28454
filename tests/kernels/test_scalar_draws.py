"""The scalar samplers against numerical distribution functions."""

import itertools
from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_dlm._kernels.moves.scalar_draws import (
    _draw_adaptive,
    draw_normal_excess,
    draw_scaled_variance,
)

# Under a thousand comparisons are made, so a correct sampler fails one with probability below 1%.
LEVEL = 1e-5


@numba.njit
def repeat_hard(rng, parameters, adaptive_only):
    x, rejections = np.empty(len(parameters)), np.empty(len(parameters))
    for i in range(len(parameters)):
        alpha, a, b, beta = parameters[i, 0], parameters[i, 1], parameters[i, 2], parameters[i, 3]
        if adaptive_only:
            x[i], rejections[i] = _draw_adaptive(rng, alpha, a, b, beta)
        else:
            x[i], rejections[i] = draw_scaled_variance(rng, alpha, a, b, beta)
    return x, rejections


@numba.njit
def repeat_excess(rng, limit, size):
    excess = np.empty(size)
    for i in range(size):
        excess[i] = draw_normal_excess(rng, limit)
    return excess


def sample(parameters, size, adaptive_only=False, seed=0):
    rows = np.tile(np.array(parameters, dtype=float), (size, 1))
    return repeat_hard(np.random.default_rng(seed), rows, adaptive_only)


def p_value(x, alpha, a, b, beta):
    """Test draws against the trapezoid rule on the log scale.

    The grid is fine where the draws are, and spans all of x's range to find mass that they missed.
    """
    centre = np.median(x)
    t = np.log(x / centre)
    spread = np.ptp(t)
    grid = np.union1d(
        np.linspace(t.min() - spread, t.max() + spread, 20_001), np.linspace(-600, 600, 24_001)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        log_density = (
            -alpha * grid
            - a * centre * np.expm1(grid)
            + b * np.sqrt(centre) * np.expm1(grid / 2)
            - beta / centre * np.expm1(-grid)
        )
    density = np.exp(log_density - np.nanmax(log_density))
    cdf = integrate.cumulative_trapezoid(np.nan_to_num(density), grid, initial=0)
    return stats.kstest(np.interp(t, grid, cdf / cdf[-1]), "uniform", method="asymp").pvalue


CASES = {
    "prior dominates": (5, 1, 2, 4),
    "prior dominates, b < 0": (5, 1, -2, 4),
    "prior and likelihood balance": (5, 7, 14, 4),
    "prior and likelihood conflict": (5, 6, 40, 4),
    "likelihood dominates": (5, 1e6, 2e6, 4),
    "barely concave in the root": (0.5, 1, 2, 0.1),
    "two modes": (5, 1, 10, 0.4),
    "two modes of like mass": (5, 1, 10.5, 0.35),
    "two distant modes": (0.5, 1, 12, 1e-29),
    "one mode and a shelf": (0, 1, 4, 1e-30),
    "vague prior": (0.1, 0.17, 13, 0.1),
    "plateau": (0, 1e-30, 0, 1e-30),
    "sloping plateau": (-0.02, 1e-30, 1e-15, 1e-30),
    "very negative b": (5, 1, -1e9, 4),
    "wrongly scaled": (-5, 500, 30, 500),
    "negative alpha": (-3, 1, -2, 0.01),
    "large alpha": (1e8, 1, 3, 1e8),
    "large negative alpha": (-1e8, 1e3, 3, 1),
    "narrow": (5, 1e22, 2e22, 1e-20),
}


@pytest.mark.parametrize("adaptive_only", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_hard_draws_follow_the_density(case, adaptive_only):
    x, rejections = sample(CASES[case], 40_000, adaptive_only)
    assert p_value(x, *CASES[case]) > LEVEL
    assert rejections.mean() < 8


@pytest.mark.parametrize("case", ["two modes of like mass", "two distant modes"])
def test_both_modes_are_visited(case):
    x, _ = sample(CASES[case], 2000)
    assert 0.05 < np.mean(x > 1) < 0.95


@pytest.mark.parametrize("term", range(4))
@pytest.mark.parametrize("case", ["prior and likelihood balance", "two modes of like mass"])
def test_a_wrong_term_is_noticed(case, term):
    wrong = np.array(CASES[case], dtype=float)
    wrong[term] *= 1.1
    x, _ = sample(wrong, 40_000)
    assert p_value(x, *CASES[case]) < LEVEL


def random_parameters(rng, size, decades):
    parameters = 10 ** rng.uniform(-decades, decades, (size, 4))
    parameters[:, 0] = 10 ** rng.uniform(-3, 4, size)
    parameters[:, [0, 2]] *= rng.choice([-1, 0, 1], (size, 2), p=[0.35, 0.05, 0.6])
    return parameters


@pytest.mark.parametrize("decades", [2, 8, 30])
def test_hard_draws_over_many_orders_of_magnitude(decades):
    p_values = []
    for seed, parameters in enumerate(random_parameters(np.random.default_rng(1), 120, decades)):
        x, _ = sample(parameters, 2000, seed=seed)
        if np.std(x / x[0]) > 1e-12:  # narrower ones defeat the reference
            p_values.append(p_value(x, *parameters))
    assert len(p_values) > 60
    assert min(p_values) > LEVEL
    assert stats.kstest(p_values, "uniform").pvalue > LEVEL


def test_cost_is_bounded_for_all_parameters():
    rng = np.random.default_rng(2)
    sizes = [1e-30, 1e-10, 1, 1e10, 1e30]
    signed = [0, *sizes, *np.negative(sizes)]
    corners = np.array(list(itertools.product(signed, sizes, signed, sizes)))
    parameters = np.vstack([corners, *(random_parameters(rng, 100_000, d) for d in (3, 30))])
    x, rejections = repeat_hard(rng, parameters, False)
    assert np.all((x > 0) & np.isfinite(x))
    assert rejections.mean() < 3
    assert rejections.max() < 40


@pytest.mark.parametrize("parameters", [(5, 1e-30, 1e30, 4), (-2, 1, -1e30, 1e30)])
def test_an_unresolvable_density_gives_its_mode(parameters):
    x, _ = sample(parameters, 1)
    with localcontext(prec=200):
        alpha, a, b, beta = map(Decimal, parameters)
        around = [Decimal(x[0] * (1 + side * 1e-13)) for side in (-1, 1)]
        before, after = (-alpha - a * z + b * z.sqrt() / 2 + beta / z for z in around)
    assert before > 0 > after


def test_bad_parameters_give_nan():
    bad = [(term, value) for term in range(4) for value in (np.nan, np.inf, -np.inf)]
    for term, value in [*bad, (1, 0), (1, -1), (3, 0), (3, -1)]:
        parameters = [5, 1, 2, 4]
        parameters[term] = value
        assert np.isnan(sample(parameters, 1)[0][0])


def test_parameters_that_overflow_do_not_hang():
    rng = np.random.default_rng(3)
    x, _ = repeat_hard(rng, random_parameters(rng, 20_000, 307), False)
    assert np.all(np.isnan(x) | ((x > 0) & np.isfinite(x)))


def excess_p_value(excess, limit):
    if limit < 0:
        survival = special.ndtr(-limit - excess) / special.ndtr(-limit)
    else:
        scaled = special.erfcx((limit + excess) / np.sqrt(2)) / special.erfcx(limit / np.sqrt(2))
        survival = scaled * np.exp(-excess * (limit + excess / 2))
    return stats.kstest(survival, "uniform", method="asymp").pvalue


@pytest.mark.parametrize("limit", [-40, -2, -0.51, -0.5, 0, 0.7, 3, 40, 1e8, 1e200])
def test_normal_excess_follows_the_tail(limit):
    excess = repeat_excess(np.random.default_rng(4), float(limit), 50_000)
    assert np.all(excess > 0)
    assert excess_p_value(excess, limit) > LEVEL


@pytest.mark.parametrize("limit", [-2.0, 3.0, 1e8])
def test_a_wrong_limit_is_noticed(limit):
    excess = repeat_excess(np.random.default_rng(5), 1.1 * limit, 50_000)
    assert excess_p_value(excess, limit) < LEVEL


@pytest.mark.parametrize("limit", [np.nan, np.inf, -np.inf])
def test_a_limit_that_is_not_finite_gives_nan(limit):
    assert np.isnan(repeat_excess(np.random.default_rng(6), limit, 1)[0])
