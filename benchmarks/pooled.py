"""Many series that share their coefficients or a prior for them, with and without pooling."""

import logging
from collections.abc import Callable, Iterator
from time import process_time
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm
from benchmarks import machine
from benchmarks.diagnostics import Summary, summarise
from benchmarks.pages import Row, figure, publish
from benchmarks.priors import Array
from benchmarks.samplers import ours
from pymc_dlm._steps.kinds.pooled.kind import Pooling
from pymc_dlm._steps.methods import building

SERIES, T, K = 50, 150, 4
SHORT = 300

Spelling = Callable[[Array, pd.DataFrame], None]


def stores(n: int) -> tuple[Array, pd.DataFrame]:
    """Return the regressors, and sales with some gaps and late starts."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(T, K))
    beta = rng.normal(rng.normal(size=K), 0.3, (n, K))
    levels = 20 + rng.normal(0, rng.uniform(0.1, 0.4, n), (T, n)).cumsum(0)
    y = levels + X @ beta.T + rng.normal(0, rng.uniform(0.7, 1.5, n), (T, n))
    y[rng.random(y.shape) < 0.02] = np.nan
    y[:20, ::10] = np.nan
    return X, pd.DataFrame(y).add_prefix("store ")


def as_states(X: Array, sales: pd.DataFrame) -> None:
    mu = pm.Normal("mu", 0, 2, shape=K)
    tau = pm.HalfNormal("tau", 1)
    dlm.Structural("y", dlm.Level() + dlm.Regression(X, m0=mu, C0=tau**2), observed=sales)


def as_variables(X: Array, sales: pd.DataFrame) -> None:
    mu = pm.Normal("mu", 0, 2, shape=K)
    tau = pm.HalfNormal("tau", 1, shape=K)
    beta = pm.Normal("beta", mu, tau, shape=(sales.shape[1], K))
    dlm.Structural("y", dlm.Level(), A=beta @ X.T, time_varying="A", observed=sales)


def in_common(X: Array, sales: pd.DataFrame) -> None:
    beta = pm.Laplace("beta", 0, 1, shape=K)
    dlm.Structural("y", dlm.Level(), A=X @ beta, time_varying="A", observed=sales)


SPELLINGS = {
    "`Regression(X, m0=mu, C0=tau**2)`": as_states,
    "`A=beta @ X.T`, with `beta` normal around `mu`": as_variables,
    "`A=X @ beta`, with one Laplace `beta` for all": in_common,
}


def fit(spelling: Spelling, n: int, draws: int) -> tuple[float, Summary]:
    """Return the seconds that a fit takes, and how it mixed."""
    X, sales = stores(n)
    began = process_time()
    with pm.Model() as model:
        spelling(X, sales)
    run = ours.sample(model, dlm.Auto, chains=2, draws=draws, tune=draws)
    seconds = process_time() - began
    return seconds, summarise({name: x.reshape(2, draws, -1) for name, x in run.draws.items()})


def warm_fit(spelling: Spelling, draws: int) -> tuple[float, Summary]:
    """As `fit`, after a small one that loads the kernels."""
    fit(spelling, n=8, draws=5)
    return fit(spelling, n=SERIES, draws=draws)


def cells(seconds: float, summary: Summary) -> Row:
    return [f"{seconds:.1f}", f"{summary.least_ess:,.0f}", f"{summary.rhat:.3f}"]


def plan_rows() -> Iterator[Row]:
    with patch.object(building, "KINDS", [x for x in building.KINDS if x is not Pooling]):
        blocks = warm_fit(as_states, SHORT)
    pooled = warm_fit(as_states, SHORT)
    for title, (seconds, summary) in {"collapsed blocks": blocks, "pooled": pooled}.items():
        yield [title, *cells(seconds, summary), figure(summary.least_ess / seconds)]


def main() -> None:
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    defaults = f"""{SERIES} simulated series of length {T}, with some gaps and late starts. Each has
    its own level and noise under the default priors, and all have the same {K} regressors. Seconds
    of processor time on one core, warm, from building the model to the end of 2 chains of 1,000
    draws under `Auto`. ESS is the smallest bulk or tail ESS of any parameter."""
    plans = f"""The first model again, from 2 chains of {SHORT} draws after {SHORT} of tuning. In
    the first row the pooled regressions are switched off, so that `mu` and `tau` form a collapsed
    block."""
    rows = [[title, *cells(*warm_fit(x, 1000))] for title, x in SPELLINGS.items()]
    publish(
        "pooled",
        "Series that share coefficients",
        (defaults, ["coefficients", "seconds", "ESS", "R-hat"], rows),
        (plans, ["plan", "seconds", "ESS", "R-hat", "ESS per second"], plan_rows()),
    )


if __name__ == "__main__":
    main()
