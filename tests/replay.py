"""Shows that a change leaves every seeded result as it was, to the last bit.

    python -m tests.replay save FOLDER            # before the change
    python -m tests.replay compare FOLDER [WORD ...]   # after it

With words, only the cases whose names hold one of them run. The numbers depend on the machine and
on the libraries' versions, so none is kept in the repository. Only public names are used.
"""

import argparse
import logging
import sys
import warnings
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_dlm as dlm
from tests.release import models_652cb27, models_d6dcb3c

FLOW = dlm.datasets.nile()
MACRO = dlm.datasets.macro()
NOISE = np.random.default_rng(0).normal(size=(12, 120))
COUNTS = np.floor(np.exp(1 + 0.1 * NOISE[0].cumsum() + 0.5 * NOISE[1]))[:60]
DAYS = pd.date_range("2023-01-02", periods=120)


def level(**options):
    V = pm.InverseGamma("V", 5, 6e4)
    W = pm.InverseGamma("W", 5, 6e3)
    dlm.LocalLevel("y", V, W, observed=FLOW, **options)


def trend():
    sd = pm.HalfNormal("sd", 1, shape=3)
    parts = dlm.Trend(sd[0] ** 2, 0) + dlm.Seasonal(4, sd[1] ** 2)
    dlm.Structural("y", parts, sd[2] ** 2, observed=MACRO["infl"][:60])


def long_seasons():
    dlm.Structural("y", dlm.Trend() + dlm.Seasonal(12), observed=dlm.datasets.co2())


def every_component():
    parts = dlm.Trend() + dlm.Fourier(7, 2) + dlm.Cycle(30, 0.9) + dlm.ARMA(0.3, 0.2, 0.1)
    parts += dlm.Intervention(DAYS[70]) + dlm.Waves(20, 1)
    dlm.Structural("y", parts, observed=pd.Series(NOISE[2].cumsum() + NOISE[3], DAYS))


def factor():
    growth = 100 * np.log(MACRO[["realcons", "realinv", "realdpi"]][:60]).diff()
    A = pm.Normal("A", 0, 2, shape=3)
    B = pt.concatenate([[1.0], pm.Normal("B", 0, 5, shape=2)])
    phi = pm.Uniform("phi", -1, 1)
    V = pm.HalfNormal("noise", 5, shape=3) ** 2
    W = pm.HalfNormal("shock", 1) ** 2
    dlm.DLM("y", F=B[:, None], G=phi, V=V, W=W, A=A, C0="stationary", observed=growth)


def hierarchy():
    W = pm.LogNormal("W", pm.Normal("centre"), pm.HalfNormal("spread"), shape=10)
    panel = pd.DataFrame(NOISE[:10, :40].T.cumsum(0) + NOISE[2:, 40:80].T)
    dlm.LocalLevel("y", pm.HalfNormal("V", 3), W, observed=panel)


def horseshoe():
    scales = pm.HalfCauchy("overall", 0.1) * pm.HalfCauchy("local", 1, shape=10)
    parts = dlm.Level(0.01) + dlm.Regression(NOISE[:10].T, C0=scales**2)
    dlm.Structural("y", parts, pm.HalfNormal("V", 2), observed=NOISE[0] + NOISE[11])


def collinear_selection(**options):
    X = np.c_[NOISE[:3].T, NOISE[0] + 0.01 * NOISE[4]][:60]
    include = pm.Bernoulli("include", pm.Beta("rate", 1, 3), shape=4)
    parts = dlm.Level(0.01) + dlm.Regression(X, include=include, C0=1.0)
    dlm.Structural("y", parts, observed=COUNTS, **options)


def family(make, y=COUNTS):
    dlm.Structural("y", dlm.Level(), family=make(), observed=y)


def written_counts():
    x = dlm.LocalLevel("x", 0, pm.HalfNormal("sd", 0.3) ** 2, C0=1.0, steps=len(COUNTS))
    pm.Poisson("y", pt.exp(x + pm.Normal("intercept")), observed=COUNTS)


def beside_a_discrete():
    W = pt.switch(pm.Bernoulli("is_rough", 0.5), 3e3, 1e3)
    dlm.LocalLevel("y", pm.InverseGamma("V", 5, 6e4), W, observed=FLOW)


def in_model(declare, *arguments, **options):
    def build():
        with pm.Model() as model:
            declare(*arguments, **options)
        return model

    return build


def arrays_of(result, name):
    """Every number and label in a result, by a name that says where it was."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="values")
    if isinstance(result, xr.Dataset):
        return {f"{name}/{key}": x.values for key, x in result.variables.items()}
    table = pd.DataFrame(result).reset_index()
    return {f"{name}/{key}": x.to_numpy() for key, x in table.items()}


def fit(build, step=dlm.Auto, tune=160, is_studied=True):
    """A fit's draws, and what each function after the fit makes of them."""
    with build() as model:
        steps = [x() for x in step] if isinstance(step, list) else step()
        idata = pm.sample(
            20,
            tune=tune,
            chains=1,
            step=steps,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        found = arrays_of(xr.Dataset(dict(idata.posterior.data_vars)), "posterior")
        if not is_studied:
            return found
        studies = {
            "forecast": lambda: dlm.forecast(idata, 3, random_seed=2),
            "states": lambda: dlm.sample_states(idata, random_seed=2),
            "parts": lambda: dlm.decompose(idata, random_seed=2),
            "residuals": lambda: dlm.residuals(idata, random_seed=2),
            "terms": lambda: xr.Dataset(dict(dlm.log_likelihood(idata).log_likelihood.data_vars)),
        }
        for name, study in studies.items():
            try:
                found |= arrays_of(study(), name)
            except (ValueError, NotImplementedError) as error:
                found[name] = np.array(type(error).__name__)
    return found | {"variables": np.array(list(model.named_vars))}


def lumpy():
    return dlm.auto_model(pd.Series(np.where(NOISE[5] > 0.3, np.exp(NOISE[6]), 0.0), DAYS))


def backtest():
    table = dlm.backtest(
        dlm.auto_model, FLOW, horizon=3, cutoffs=2, random_seed=1, progressbar=False
    )
    return arrays_of(table, "backtest")


def impact():
    y = pd.Series(10 + NOISE[0] + 0.3 * NOISE[1] + np.sin(np.arange(120) * 2 * np.pi / 7), DAYS)
    controls = pd.DataFrame(NOISE[:3].T, DAYS, ["a", "b", "c"])[["a", "c"]]
    result = dlm.causal_impact(y, DAYS[100], controls=controls, random_seed=1)
    return arrays_of(result.summary(), "summary") | arrays_of(result.inclusion, "inclusion")


def many():
    panel = pd.DataFrame({"walk": NOISE[0].cumsum(), "counts": np.tile(COUNTS, 2)}, DAYS)
    result = dlm.forecast_many(panel, 3, random_seed=1, cores=1, progressbar=False)
    return arrays_of(result.table, "table")


def all_cases():
    """Functions that give arrays by name."""
    families = dlm.families
    models = {
        "level": in_model(level),
        "trend": in_model(trend),
        "components": in_model(every_component),
        "factor": in_model(factor),
        "hierarchy": in_model(hierarchy),
        "horseshoe": in_model(horseshoe),
        "selection-collinear": in_model(collinear_selection),
        "selection-counts": in_model(collinear_selection, family=families.Poisson()),
        "family-poisson": in_model(family, families.Poisson),
        "family-negative-binomial": in_model(
            family, lambda: families.NegativeBinomial(pm.HalfNormal("alpha", 10))
        ),
        "family-binomial": in_model(family, lambda: families.Binomial(100)),
        "family-t": in_model(family, lambda: families.StudentT(4, 1.0), NOISE[0, :40]),
        "family-written": in_model(written_counts),
        "discrete": in_model(beside_a_discrete),
        "auto_lumpy": lumpy,
    }
    models |= {f"first-{name}": in_model(x) for name, x in models_d6dcb3c.MODELS.items()}
    models |= {f"second-{name}": x for name, x in models_652cb27.MODELS.items()}
    cases = {name: partial(fit, build) for name, build in models.items()}
    cases["screened"] = partial(fit, in_model(long_seasons), tune=800)
    cases["antithetic"] = partial(fit, in_model(level), tune=500, is_studied=False)

    draws_only = partial(fit, tune=60, is_studied=False)
    for name in dlm.__all__:
        if name.endswith(("GIS", "CIS", "Alt", "Sampler", "DoubleSmoother")):
            cases[f"step-{name}"] = partial(draws_only, in_model(level), getattr(dlm, name))
    for name in ("trend", "first-censored", "first-columns", "first-path"):
        cases[f"gibbs-{name}"] = partial(draws_only, models[name], dlm.DistErrorGIS)
    for step in (dlm.FFBS, dlm.DurbinKoopman, dlm.DeJongShephard, dlm.SingleMove):
        with_path = in_model(dlm.LocalLevel, "y", 1e4, 1e3, observed=FLOW, states="level")
        cases[f"path-{step.__name__}"] = partial(draws_only, with_path, step)
    pair = [dlm.CoefficientGibbs, dlm.StateDistGIS]
    cases["gibbs-coefficients"] = partial(draws_only, models["factor"], pair)
    return cases | {"backtest": backtest, "impact": impact, "many": many}


def differences(saved, found):
    """The names of the arrays that are missing, new or changed."""
    changed = set(saved) ^ set(found)
    for name in set(saved) & set(found):
        is_float = saved[name].dtype.kind == found[name].dtype.kind == "f"
        if not np.array_equal(saved[name], found[name], equal_nan=is_float):
            changed.add(name)
    return sorted(changed)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=("save", "compare"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_args()
    cases = all_cases()
    if arguments.words:
        cases = {k: x for k, x in cases.items() if any(word in k for word in arguments.words)}
    if not cases:
        parser.error("no case has one of these words in its name")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    arguments.folder.mkdir(parents=True, exist_ok=True)

    failures = 0
    for name, case in cases.items():
        began = process_time()
        found = {k: x.astype(str) if x.dtype == object else x for k, x in case().items()}
        file = arguments.folder / f"{name}.npz"
        outcome = f"{len(found)} arrays"
        if arguments.action == "save":
            np.savez(file, **found)
        elif changed := differences(dict(np.load(file)), found):
            outcome = f"DIFFERENT in {', '.join(changed)}"
            failures += 1
        print(f"{name:32}{process_time() - began:5.1f} s  {outcome}", flush=True)
    print(f"{len(cases)} cases, {failures} different")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
