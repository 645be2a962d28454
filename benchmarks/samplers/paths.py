"""The peers that run nutpie on the whole path, in centred and non-centred form.

Both start from a path drawn given the starting parameters, which spares them the search for the
posterior. That draw is not on their clock.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.cases import Case
from benchmarks.priors import Array, InverseWishart
from benchmarks.samplers import Sampler, nuts
from benchmarks.samplers.smoother import Gibbs

TUNE = 300


def centred(case: Case) -> Sampler:
    """Prepare nutpie with the states as its variables."""
    path = Gibbs(case, "kfs").draw_path(case.start)
    with pm.Model() as model:
        V, *W = (nuts.noise(name, prior) for name, prior in case.priors.items())
        if case.period:
            lags = case.period - 1
            level = _flat("level", path[:, 0])
            slope = _flat("slope", path[:, 1])
            season = _flat("season", np.r_[path[0, :1:-1], path[1:, 2]])
            first = pt.concatenate([level[:1], slope[:1], season[:lags][::-1]])
            running = pt.concatenate([np.zeros(1), season.cumsum()])
            shocks = [
                level[1:] - level[:-1] - slope[:-1],
                slope[1:] - slope[:-1],
                running[case.period :] - running[: -case.period],
            ]
            mean = level[1:] + season[lags:]
        else:
            level = _flat("level", path.squeeze())
            first, shocks, mean = level[0], [level[1:] - level[:-1]], level[1:]
        pm.Potential("first", -0.5 * pt.sum((first - case.m0) ** 2 / case.C0))
        pm.Potential("shocks", sum(map(_log_density, shocks, W)))
        _observe(case, mean, V)
    return nuts.prepare(model, case.priors, tune=TUNE)


def non_centred(case: Case) -> Sampler:
    """Prepare nutpie with the first state and the standardised disturbances as its variables."""
    path = Gibbs(case, "kfs").draw_path(case.start)
    _, G, R = case.matrices()
    start_shocks = (path[1:] - path[:-1] @ G.T) @ R
    _, *priors = case.priors.values()
    with pm.Model() as model:
        V, *W = (nuts.noise(name, prior) for name, prior in case.priors.items())
        first = pm.Normal("first", case.m0, np.sqrt(case.C0), initval=path[0])
        shocks = []
        for i, (prior, noise) in enumerate(zip(priors, W, strict=True)):
            if isinstance(prior, InverseWishart):
                start = start_shocks @ np.linalg.cholesky(np.linalg.inv(prior.start))
                shocks.append(_standard(f"z{i}", start) @ pt.linalg.inv(noise.whitener))
            else:
                start = start_shocks[:, i] / np.sqrt(prior.variance(prior.start))
                shocks.append(_standard(f"z{i}", start) * (1 / noise.whitener))
        if case.period:
            slope = pt.concatenate([first[1:2], shocks[1][:-1]]).cumsum()
            mean = first[0] + (slope + shocks[0]).cumsum() + _seasons(case, first[2:], shocks[2])
        else:
            mean = first + shocks[0].cumsum(axis=0)
        _observe(case, mean, V)
    # At the default of 0.8, divergences cost this form more than the longer steps save.
    return nuts.prepare(model, case.priors, tune=TUNE, target_accept=0.9)


def _seasons(case: Case, first: pt.TensorVariable, shocks: pt.TensorVariable) -> pt.TensorVariable:
    """Return the seasonal effects without a loop.

    Each shock is the sum of the latest `period` effects, so successive shocks differ by an
    effect's change over one period.
    """
    length = len(case.y) + case.period - 1
    sums = pt.concatenate(
        [np.zeros(1), first[::-1].cumsum(), shocks, np.zeros(-length % case.period)]
    )
    effects = (sums[1:] - sums[:-1]).reshape((-1, case.period)).cumsum(axis=0)
    return effects.ravel()[case.period - 1 : length]


def _flat(name: str, start: Array) -> pt.TensorVariable:
    return pm.Flat(name, shape=start.shape, initval=start.copy())


def _standard(name: str, start: Array) -> pt.TensorVariable:
    return pm.Normal(name, shape=start.shape, initval=start)


def _log_density(errors: pt.TensorVariable, noise: nuts.Noise) -> pt.TensorVariable:
    """Return the log density of independent rows, up to a constant."""
    K = noise.whitener
    if K.ndim:
        return errors.shape[0] * pt.log(pt.diag(K)).sum() - 0.5 * pt.sum((errors @ K) ** 2)
    return errors.shape[0] * pt.log(K) - 0.5 * K**2 * pt.sum(errors**2)


def _observe(case: Case, mean: pt.TensorVariable, V: nuts.Noise) -> None:
    errors = case.y.squeeze() - mean
    complete = ~np.isnan(case.y).any(axis=1)
    pm.Potential("y", _log_density(errors if complete.all() else errors[complete.nonzero()], V))
