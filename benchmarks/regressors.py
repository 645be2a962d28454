"""The cost and the mixing of selection and shrinkage, and holidays on daily US births."""

import logging
from collections.abc import Iterator
from time import perf_counter

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm
from benchmarks import machine, series
from benchmarks.diagnostics import summarise
from benchmarks.pages import FOLDER, Row, publish
from benchmarks.priors import Array
from benchmarks.samplers import ours

T = 200


def candidates(k: int, is_selected: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(k, T)).T
    y = X[:, :3] @ [1, -0.7, 0.5] + rng.normal(0, 0.1, T).cumsum() + rng.normal(size=T)
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 1, shape=2)
        if is_selected:
            part = dlm.Regression(X, include=pm.Bernoulli("include", 3 / k, shape=k), C0=1)
        else:
            scales = pm.HalfCauchy("overall", 3 / k) * pm.HalfCauchy("local", 1, shape=k)
            part = dlm.Regression(X, C0=scales**2)
        dlm.Structural("y", dlm.Level(sd[0] ** 2) + part, sd[1] ** 2, observed=y)
    return model


def cost_rows(title: str, sizes: tuple[int, ...], *, is_selected: bool) -> Iterator[Row]:
    """Yield the time and the mixing of one prior, for each number of candidates."""
    ours.sample(candidates(10, is_selected=is_selected), dlm.Auto, chains=1, draws=5, tune=5)
    times = []
    for k in sizes:
        began = perf_counter()
        run = ours.sample(candidates(k, is_selected=is_selected), dlm.Auto, chains=2, draws=1000)
        times.append(perf_counter() - began)
        summary = summarise({name: x for name, x in run.draws.items() if name != "include"})
        yield [
            title,
            f"{k:,}",
            f"{times[-1]:.1f}",
            f"{times[-1] / times[0]:.1f}",
            f"{summary.least_ess:,.0f}",
            f"{summary.rhat:.3f}",
        ]


def _forecast_births(y: pd.Series, steps: int, holidays: list[dlm.Component], plot: bool) -> Array:
    options = {"random_seed": 0, "progressbar": False}
    with pm.Model():
        sd = pm.HalfNormal("sd", np.array([20, 200, 500]))
        parts = [dlm.Level(sd[0] ** 2), dlm.AR(pm.Uniform("phi", 0, 1), sd[1] ** 2)]
        parts += [dlm.Calendar("dayofweek"), dlm.Fourier(365.25, 4, 0), *holidays]
        dlm.Structural("births", parts, sd[2] ** 2, observed=y)
        fit = pm.sample(300, tune=300, chains=1, step=dlm.Auto(), **options)
        if plot:
            dlm.plot_components(fit, draws=100, **options)[0].figure.savefig(
                FOLDER / "births.png", dpi=70
            )
        return (
            dlm.forecast(fit, steps, **options)["observations"].mean(("chain", "draw")).to_numpy()
        )


def birth_rows() -> Iterator[Row]:
    table = series.table("mosaicData", "Births")
    births = pd.Series(table["births"].to_numpy(float), pd.to_datetime(table["date"]))
    for year in (1985, 1986, 1987, 1988):
        y = births[str(year - 4) : str(year - 1)]
        held_out = births[str(year) : str(year)]
        holidays = [dlm.Holidays("US", before=1, after=1)]
        errors = [
            held_out - _forecast_births(y, len(held_out), [], plot=False),
            held_out - _forecast_births(y, len(held_out), holidays, plot=year == 1988),
        ]
        absolute = [f"{x.abs().mean():.0f}" for x in errors]
        squared = [f"{(x**2).mean() ** 0.5:.0f}" for x in errors]
        yield [str(year), *absolute, *squared]


def main() -> None:
    machine.use_one_core()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cost = f"""A level and k candidate regressors, of which 3 matter, at T = {T}. Seconds on one
    core, warm, from building the model to the end of 2 chains of 1,000 draws under `Auto`. ESS is
    the smallest bulk or tail ESS of the continuous parameters."""
    births = """Mean absolute and root mean squared errors in forecasts of a year of daily US
    births, each from the four years before. The model has a level, an AR(1), weekdays and a yearly
    season, with or without the country's holidays and a day on each side ([its
    components](births.png)). The model was chosen with 1988's errors in view."""
    costs = [
        *cost_rows("`include`", (10, 100, 1000), is_selected=True),
        *cost_rows("horseshoe", (10, 100), is_selected=False),
    ]
    publish(
        "regressors",
        "Many regressors, and holidays",
        (cost, ["prior", "k", "seconds", "÷ k = 10", "ESS", "R-hat"], costs),
        (births, ["year", "MAE without", "MAE with", "RMSE without", "RMSE with"], birth_rows()),
    )


if __name__ == "__main__":
    main()
