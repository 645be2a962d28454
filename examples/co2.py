"""Mauna Loa CO2: a trend and seasons through gaps, and a five-year forecast."""

from pathlib import Path

import arviz as az
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    with pm.Model():
        noise = pm.HalfNormal("noise", 0.5)
        level = pm.HalfNormal("level", 0.5)
        slope = pm.HalfNormal("slope", 0.01)
        season = pm.HalfNormal("season", 0.05)
        parts = dlm.Trend(level**2, slope**2) + dlm.Seasonal(12, season**2)
        dlm.Structural("co2", parts, V=noise**2, observed=dlm.datasets.co2())
        idata = pm.sample(step=dlm.Auto(), random_seed=1)

        ahead = dlm.forecast(idata, 60, random_seed=1)["observations"]
        components = dlm.plot_components(idata, draws=200, random_seed=1)
        forecast = dlm.plot_forecast(idata, 60, history=120, draws=500, random_seed=1)

    print(az.summary(idata))
    print(ahead.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T.tail(3))
    Path("output").mkdir(exist_ok=True)
    components[0].figure.savefig("output/co2-components.png")
    forecast.figure.savefig("output/co2-forecast.png")
