"""The common series x given the data: a draw of it, and the likelihood with it integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ..linalg.dense import LOG_2PI
from ..runtime.borrowed import Borrowed, borrow
from ..runtime.jit import Array, Indices, inline, uncounted
from ..runtime.tasks import FAILED, Packed, call
from .precision import add_sparse, factor_precision
from .series import (
    RHO,
    VARIANCE,
    across,
    columns_density,
    has_start,
    link,
    transitions_density,
    write_errors,
)
from .skyline import solve_backward
from .start import start_density


@uncounted
def _finish(solver: Borrowed) -> bool:
    """Solve for z, add it to the base, and say whether it is finite."""
    z = solver.z
    solve_backward(solver.values, solver.bounds, z)
    add_sparse(solver.links, 1, solver.link_weights, z, solver.series.x.reshape(-1))
    total = 0.0
    for value in z:
        total += value
    return math.isfinite(total)


@uncounted
def draw_common(solver: Borrowed, rng: np.random.Generator) -> bool:
    """Draw x given the data, and say whether that worked."""
    if not factor_precision(solver):
        return False
    z, inverses = solver.z, solver.inverses
    for i in range(len(z)):
        z[i] = z[i] * inverses[i] + rng.standard_normal() * math.sqrt(inverses[i])
    return _finish(solver)


class CommonDraw(NamedTuple):
    solver: Packed
    # (1,) how many more draws to leave out, while the parameters adjust to a first guess of x.
    held: Array
    # For where the precision cannot be factored: the general smoother, if it can stand in, the
    # states that it draws, and their sources, lags and positions in θ.
    fallback: Indices
    theta: Array  # (T + 1, p)
    common: Indices


@inline
def _draw_common_series(draw: Borrowed, rng: np.random.Generator) -> float:
    series, theta, common = draw.solver.series, draw.theta, draw.common
    if draw.held[0] > 0:
        draw.held[0] -= 1
        series.version[0] += 1
        return 0.0
    if draw_common(draw.solver, rng):
        return 0.0
    if not len(draw.fallback) or math.isnan(call(draw.fallback, 0, rng)):
        return FAILED
    series.version[0] += 1
    for t in range(max(series.origin, 0), len(theta)):
        for n in range(len(common)):
            series.x[common[n, 0], series.pad + t - common[n, 1]] = theta[t, common[n, 2]]
    return 0.0


def draw_common_series(draw: CommonDraw, rng: np.random.Generator) -> float:
    """Task: draw x given the data."""
    return _draw_common_series(borrow(draw), rng)


@inline
def _log_product(factors: Array) -> float:
    """log |Π factors|, with few logarithms."""
    total = 0.0
    product = 1.0
    for value in factors:
        product *= abs(value)
        if not 1e-100 < product < 1e100:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@uncounted
def smooth_common(solver: Borrowed) -> bool:
    """Set x to its mean given the data, and say whether its precision could be factored."""
    if not factor_precision(solver):
        return False
    z, inverses = solver.z, solver.inverses
    for i in range(len(z)):
        z[i] *= inverses[i]
    _finish(solver)
    return True


class WideLikelihood(NamedTuple):
    solver: Packed
    fallback: Indices  # one task: the Kalman filter, for where the precision cannot be factored


@inline
def _wide_likelihood(fields: Borrowed, rng: np.random.Generator) -> float:
    solver = fields.solver
    series = solver.series
    if not smooth_common(solver):
        # With many states the filter would take long to find that there is no start.
        is_possible = series.start.is_stable[0] != 0
        for noise in series.noises:
            is_possible &= has_start(series.registers, noise)
        return call(fields.fallback, 0, rng) if is_possible else -math.inf
    z, inverses = solver.z, solver.inverses
    joint = columns_density(series, solver.noisy) + transitions_density(series)
    joint += start_density(series) - _log_product(solver.pivot_weights)
    loglik = joint + 0.5 * (len(z) * LOG_2PI + _log_product(inverses))
    return loglik if math.isfinite(loglik) else -math.inf


def wide_likelihood(fields: WideLikelihood, rng: np.random.Generator) -> float:
    """Task: the log-likelihood. It is log p(y, z) − log p(z | y) at the mean of z."""
    return _wide_likelihood(borrow(fields), rng)


class WidePath(NamedTuple):
    """Where a draw of all the DLM's states goes."""

    solver: Packed
    common: Indices  # (·, 3) the source and the lag of a state, and its position in θ
    own: Indices  # (·, 3) a column, the position in θ of its error, and the place of that in F
    is_seen: Array  # (m, T)
    theta: Array  # (T + 1, p), of which row 0 is left alone
    fallback: Indices  # one task: the general smoother


@uncounted
def _fill_gaps(series: Borrowed, i: int, is_seen: Array, rng: np.random.Generator) -> None:
    """Draw column i's autoregressive errors at its gaps, each given its two neighbours."""
    registers, noise, errors = series.registers, series.noises[i], series.errors
    rho = registers[noise[RHO]]
    sd = math.sqrt(registers[noise[VARIANCE]])
    T = len(errors)
    following = 0
    for t in range(T):
        if is_seen[t]:
            continue
        carry, spread = link(registers, noise, t, min(t, 1))
        mean = carry * errors[t - 1] if t else 0.0
        following = max(following, t)
        while following < T and not is_seen[following]:
            following += 1
        if following < T:
            onward, onward_spread = across(rho, following - t)
            total = onward * onward * spread + onward_spread
            mean += onward * spread / total * (errors[following] - onward * mean)
            spread *= onward_spread / total
        errors[t] = mean + sd * math.sqrt(spread) * rng.standard_normal()


@inline
def _wide_path(fields: Borrowed, rng: np.random.Generator) -> float:
    solver, theta, common, own = fields.solver, fields.theta, fields.common, fields.own
    series = solver.series
    if not draw_common(solver, rng):
        return call(fields.fallback, 0, rng)
    x, errors, pad = series.x, series.errors, series.pad
    for n in range(len(common)):
        for t in range(1, len(theta)):
            theta[t, common[n, 2]] = x[common[n, 0], pad + t - common[n, 1]]
    for n in range(len(own)):
        i = own[n, 0]
        write_errors(series, i)
        _fill_gaps(series, i, fields.is_seen[i], rng)
        weight = series.registers[own[n, 2]]
        for t in range(1, len(theta)):
            theta[t, own[n, 1]] = errors[t - 1] / weight
    return 0.0


def wide_path(fields: WidePath, rng: np.random.Generator) -> float:
    """Task: draw θ_1..θ_T given the data."""
    return _wide_path(borrow(fields), rng)
