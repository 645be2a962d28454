"""Fill the disk cache with the kernels, for an image or a cluster: python -m pymc_dlm.precompile.

It runs small models through every kind of step, and through the functions after the fit.
"""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_dlm as dlm
from pymc_dlm._workflows.fitting.sampling import sample

__all__: list[str] = []

_Y, *_X = np.random.default_rng(0).normal(size=(18, 200))
_SMOOTHERS = ("ffbs", "durbin-koopman", "dejong-shephard")
_GIBBS = [lambda x=x: dlm.DistErrorGIS(smoother=x, sweeps=1) for x in _SMOOTHERS]


def _gammas() -> list[Any]:
    return [pm.InverseGamma(name, 3, 2) for name in "VW"]


def _level() -> list[Any]:
    dlm.LocalLevel("y", *_gammas(), observed=_Y.clip(max=2), upper=2, states="level")
    return [dlm.Auto, *_GIBBS, dlm.MarginalGIS, dlm.JointDistErrorGIS]


def _structural() -> list[Any]:
    (V, W), sd = _gammas(), pm.HalfNormal("sd")
    parts = dlm.Trend(W, 0) + dlm.Seasonal(12, 0) + dlm.AR(0.5, sd**2)
    dlm.Structural("y", parts, V, observed=np.where(np.arange(200) == 50, np.nan, _Y))
    return [dlm.Auto, *_GIBBS, lambda: dlm.Interweave(moves=["states", "V", "W|plain-dist"])]


def _covariances() -> list[Any]:
    V, W = (dlm.InverseWishart(name, 4, np.eye(2)) for name in "VW")
    dlm.DLM("y", np.eye(2), np.eye(2), V, W, observed=np.transpose(_X[:2])[:20], states="path")
    return [dlm.Auto, *_GIBBS, dlm.SingleMove]


def _coefficients(G: float, prior: Any) -> Callable[[], list[Any]]:
    def declare() -> list[Any]:
        mean = np.transpose(_X)[:20] @ prior("beta", 0, 1, shape=len(_X))
        dlm.DLM("y", 1, G, 1, 1, A=mean[:, None], time_varying="A", observed=_Y[:20])
        return [dlm.Auto, dlm.CoefficientGibbs]

    return declare


def _counts(parts: Any) -> Callable[[], list[Any]]:
    def declare() -> list[Any]:
        family = dlm.families.NegativeBinomial(pm.HalfNormal("alpha"), pm.LogNormal("exposure"))
        dlm.Structural("y", parts, family=family, observed=np.floor(np.exp(_Y[:20])))
        return [dlm.Auto]

    return declare


def _selection() -> list[Any]:
    """The two regressions share their columns, whose indicators then flip in groups too."""
    fixed, drifting = (
        dlm.Regression(
            np.transpose(_X[:2]), W, pm.Bernoulli(name, 0.5, shape=2), name=name + "s", C0=1
        )
        for name, W in (("fixed", 0), ("drifting", 0.1))
    )
    dlm.Structural("y", fixed + drifting, pm.HalfNormal("V"), observed=_Y)
    return [dlm.Auto]


def _for_pytensor() -> None:
    """The kernels behind `pm.logp`, its gradient and forward draws."""
    V = pt.dscalar()
    for y in (dlm.LocalLevel.dist(V, 1, steps=5), dlm.DLM.dist(1, 0.5, V, 1, steps=5)):
        logp = pm.logp(y, _Y[:5])
        pytensor.function([V], [logp, pt.grad(logp, V), y], mode="FAST_COMPILE")(1.0)


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    models = (
        _level,
        _structural,
        _covariances,
        _coefficients(1, pm.Normal),
        _coefficients(0.5, pm.Laplace),
        _selection,
        _counts(dlm.Level(0.1)),
        _counts(dlm.Trend(0.1, 0)),
    )
    for done, declare in enumerate(models):
        print(f"Compiling, part {done + 1} of {len(models) + 1}", flush=True)
        with pm.Model() as model:
            first, *others = declare()
            fit = sample(model, first(), 2, 160, 1, rng).posterior
            for step in others:
                step()
            ahead = {"A": np.zeros((1, 1))} if "beta" in fit else None
            if declare is not _selection:
                dlm.forecast(fit, 1, future=ahead)
            for function in (dlm.decompose, dlm.residuals, dlm.log_likelihood):
                function(fit)
            if declare is _structural:
                dlm.log_likelihood(fit, "one-step")
    print(f"Compiling, part {len(models) + 1} of {len(models) + 1}", flush=True)
    _for_pytensor()


if __name__ == "__main__":
    main()
