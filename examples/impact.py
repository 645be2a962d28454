"""What a campaign added to simulated daily sales, given holidays and twenty candidate controls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

SALE = {"sale": ["2024-02-14", "2024-05-01", "2024-07-15"]}
CAMPAIGN_START = "2024-06-20"


def build(y: pd.Series, X: pd.DataFrame) -> pm.Model:
    with pm.Model(coords={"control": X.columns}) as model:
        sd = pm.HalfNormal("sd", 5, shape=2)
        include = pm.Bernoulli("include", 0.15, dims="control")
        parts = dlm.Level(sd[0] ** 2) + dlm.Calendar("dayofweek") + dlm.Holidays(SALE)
        parts += dlm.Regression(X, include=include, C0=1)
        dlm.Structural("sales", parts, V=sd[1] ** 2, observed=y)
    return model


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    days = pd.date_range("2024-01-01", "2024-07-31")
    regions = pd.DataFrame(rng.normal(100, 10, (len(days), 20)), days).add_prefix("region ")
    sales = 0.8 * regions["region 3"].rename("sales")
    sales[days.day_name() == "Saturday"] += 15
    sales += rng.normal(0, 4, len(days))
    sales[pd.to_datetime(SALE["sale"])] += 40
    sales[CAMPAIGN_START:] += 8

    impact = dlm.causal_impact(sales, CAMPAIGN_START, controls=regions, build=build, random_seed=1)
    print("The true average effect is 8.")
    print(impact.summary().round(2))
    print(impact.inclusion.nlargest(3).round(2))
    Path("output").mkdir(exist_ok=True)
    axes = impact.plot()
    axes[0].figure.savefig("output/impact.png")
