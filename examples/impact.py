"""What a campaign added to simulated daily sales, given holidays and twenty candidate controls."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

SALE = {"sale": ["2024-02-14", "2024-05-01", "2024-07-15"]}


def build(y: pd.Series, X: pd.DataFrame) -> pm.Model:
    with pm.Model(coords={"control": X.columns}) as model:
        sd, include = pm.HalfNormal("sd", 5, shape=2), pm.Bernoulli("include", 0.15, dims="control")
        parts = dlm.Level(sd[0] ** 2) + dlm.Calendar("dayofweek") + dlm.Holidays(SALE)
        dlm.Structural("sales", parts + dlm.Regression(X, 0, include, C0=1), sd[1] ** 2, observed=y)
    return model


if __name__ == "__main__":
    rng, days = np.random.default_rng(1), pd.date_range("2024-01-01", "2024-07-31")
    regions = pd.DataFrame(rng.normal(100, 10, (len(days), 20)), days).add_prefix("region ")
    sales = 0.8 * regions["region 3"] + 15 * (days.day_of_week == 5) + rng.normal(0, 4, len(days))
    sales += 40 * days.isin(pd.to_datetime(SALE["sale"])) + 8 * (days >= "2024-06-20")

    impact = dlm.causal_impact(
        sales.rename("sales"), "2024-06-20", controls=regions, build=build, random_seed=1
    )
    print("The true average effect is 8.")
    print(impact.summary().round(2))
    print(impact.inclusion.nlargest(3).round(2))
    Path("output").mkdir(exist_ok=True)
    impact.plot()[0].figure.savefig("output/impact.png")
