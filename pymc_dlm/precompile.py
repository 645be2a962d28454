"""Fill the disk cache with the kernels, for an image or a cluster: python -m pymc_dlm.precompile.

It runs small models through every kind of step, and through the functions after the fit.
"""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_dlm as dlm
from pymc_dlm._model.components.base import Component
from pymc_dlm._model.stable_normal import StableNormal
from pymc_dlm._workflows.fitting.sampling import sample

__all__: list[str] = []

_NOISE = np.random.default_rng(0).normal(size=(18, 200))
_Y = _NOISE[0]
_X = _NOISE[1:].T
# The rows of a model that needs only a few.
_SHORT = 20
# Some kernels are first called late in tuning.
_TUNE = 160
_GIBBS_STEPS = [
    partial(dlm.DistErrorGIS, smoother=smoother, sweeps=1)
    for smoother in ("ffbs", "durbin-koopman", "dejong-shephard")
]


class _Exercise(NamedTuple):
    """What to do with a small model, besides fitting it with `Auto` and studying that fit."""

    other_steps: Sequence[Callable[[], object]] = ()  # building a step compiles its kernels
    can_study: bool = True  # whether it has just one DLM, as the functions after the fit assume
    can_forecast: bool = True
    future: dict[str, np.ndarray] | None = None  # what its forecast of one time needs
    with_one_step_terms: bool = False  # whether to compute that kind of log likelihood too
    has_factors: bool = False


def _censored_level() -> _Exercise:
    V = pm.InverseGamma("V", 3, 2)
    W = pm.InverseGamma("W", 3, 2)
    dlm.LocalLevel("y", V, W, observed=_Y.clip(max=2), upper=2, states="level")
    return _Exercise(other_steps=[*_GIBBS_STEPS, dlm.MarginalGIS, dlm.JointDistErrorGIS])


def _structural() -> _Exercise:
    V = pm.InverseGamma("V", 3, 2)
    W = pm.InverseGamma("W", 3, 2)
    sd = pm.HalfNormal("sd")
    components = dlm.Trend(W, 0) + dlm.Seasonal(12, 0) + dlm.AR(0.5, sd**2)
    with_gap = _Y.copy()
    with_gap[50] = np.nan
    dlm.Structural("y", components, V, observed=with_gap)
    interweave = partial(dlm.Interweave, moves=["states", "V", "W|plain-dist"])
    return _Exercise(other_steps=[*_GIBBS_STEPS, interweave], with_one_step_terms=True)


def _covariances() -> _Exercise:
    V = dlm.InverseWishart("V", 4, np.eye(2))
    W = dlm.InverseWishart("W", 4, np.eye(2))
    dlm.DLM("y", np.eye(2), np.eye(2), V, W, observed=_X[:_SHORT, :2], states="path")
    return _Exercise(other_steps=[*_GIBBS_STEPS, dlm.SingleMove])


def _coefficients(G: float, prior: type[pm.Distribution]) -> _Exercise:
    mean = _X[:_SHORT] @ prior("beta", 0, 1, shape=_X.shape[1])
    dlm.DLM("y", F=1, G=G, V=1, W=1, A=mean[:, None], time_varying="A", observed=_Y[:_SHORT])
    return _Exercise(other_steps=[dlm.CoefficientGibbs], future={"A": np.zeros((1, 1))})


def _selection() -> _Exercise:
    # The two regressions share their columns, whose indicators then flip in groups too.
    X = _X[:, :2]
    fixed = dlm.Regression(X, 0, pm.Bernoulli("has_fixed", 0.5, shape=2), name="fixed", C0=1)
    drifting = dlm.Regression(X, 0.1, pm.Bernoulli("has_drift", 0.5, shape=2), name="drift", C0=1)
    dlm.Structural("y", fixed + drifting, pm.HalfNormal("V"), observed=_Y)
    return _Exercise(can_forecast=False)


def _pooled() -> _Exercise:
    # A level and a trend have filters of their own, and so does a shared mean of a trend's start.
    mu = pm.Normal("mu")
    tau = pm.HalfNormal("tau")
    y = _NOISE[-4:, :_SHORT]
    regression = dlm.Regression(_X[:_SHORT, 0], m0=mu, C0=tau**2)
    dlm.Structural("level", dlm.Level() + regression, observed=y)
    A = pm.Normal("offset", mu, tau, shape=len(y))
    dlm.Structural("trend", dlm.Trend(1, 1, C0=1), 1, A=A, observed=y)
    dlm.Structural("start", dlm.Trend(1, 1, m0=mu, C0=1), 1, observed=y)
    return _Exercise(can_study=False)


def _dynamic_factor() -> _Exercise:
    dlm.DynamicFactor("y", 1, errors="ar", observed=_X[:_SHORT, :6])
    return _Exercise(has_factors=True)


def _autoregression() -> _Exercise:
    with_gap = _X[: 2 * _SHORT, :4].copy()
    with_gap[_SHORT, 0] = np.nan
    dlm.VAR("y", 2, observed=with_gap)
    return _Exercise()


def _counts(component: Component) -> _Exercise:
    family = dlm.families.NegativeBinomial(pm.HalfNormal("alpha"), pm.LogNormal("exposure"))
    dlm.Structural("y", component, family=family, observed=np.floor(np.exp(_Y[:_SHORT])))
    return _Exercise()


def _run_model(declare: Callable[[], _Exercise], rng: np.random.Generator) -> None:
    """Compile the kernels for the model that `declare` writes, by using it."""
    with pm.Model() as model:
        exercise = declare()
        fit = sample(model, dlm.Auto(), draws=2, tune=_TUNE, chains=1, rng=rng).posterior
        for make_step in exercise.other_steps:
            make_step()
        if not exercise.can_study:
            return
        if exercise.can_forecast:
            dlm.forecast(fit, 1, future=exercise.future)
        dlm.decompose(fit)
        dlm.residuals(fit)
        dlm.log_likelihood(fit)
        if exercise.with_one_step_terms:
            dlm.log_likelihood(fit, "one-step")
        if exercise.has_factors:
            dlm.impulse_responses(fit, 1)
            dlm.residuals(fit, columns=0)


def _run_pytensor_ops() -> None:
    """Compile the kernels behind `pm.logp`, its gradient and forward draws."""
    V = pt.dscalar()
    for y in (dlm.LocalLevel.dist(V, 1, steps=5), dlm.DLM.dist(1, 0.5, V, 1, steps=5)):
        logp = pm.logp(y, _Y[:5])
        function = pytensor.function([V], [logp, pt.grad(logp, V), y], mode="FAST_COMPILE")
        function(1.0)
    pm.draw(StableNormal.dist(np.zeros((1, 1, 1)), np.ones(1)), mode="FAST_COMPILE")


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    models: list[Callable[[], _Exercise]] = [
        _censored_level,
        _structural,
        _covariances,
        partial(_coefficients, G=1, prior=pm.Normal),
        partial(_coefficients, G=0.5, prior=pm.Laplace),
        _selection,
        _pooled,
        _dynamic_factor,
        _autoregression,
        partial(_counts, dlm.Level(0.1)),
        partial(_counts, dlm.Trend(0.1, 0)),
    ]
    parts: list[Callable[[], None]] = [partial(_run_model, declare, rng) for declare in models]
    parts.append(_run_pytensor_ops)
    for number, run in enumerate(parts, start=1):
        print(f"Compiling, part {number} of {len(parts)}", flush=True)
        run()


if __name__ == "__main__":
    main()
