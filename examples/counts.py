"""Monthly accident counts with a season, a changing exposure and a new rule. They are simulated."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    months = pd.date_range("2012", periods=132, freq="MS")
    days = pd.Series(months.days_in_month, months)
    log_rate = rng.normal(0, 0.02, 132).cumsum() + 0.3 * np.cos(months.month * np.pi / 6)
    log_rate -= np.where(months >= "2019-07", 0.4, 0.0)
    accidents = pd.Series(rng.poisson(days * np.exp(log_rate)), months)
    accidents = accidents[:120]  # the last year is left for the forecast

    with pm.Model():
        parts = dlm.Level(pm.HalfNormal("sd", 0.1) ** 2) + dlm.Seasonal(12, 0)
        parts += dlm.Intervention("2019-07", name="rule", C0=1)
        family = dlm.families.Poisson(exposure=days)
        dlm.Structural("accidents", parts, family=family, observed=accidents)
        idata = pm.sample(step=dlm.Auto(), random_seed=1)
        effect = dlm.sample_states(idata, random_seed=1).sel(state="rule").isel(time=-1)
        ahead = dlm.forecast(idata, 12, random_seed=1)  # `days` already has next year

    print(az.summary(idata, var_names=["sd"]))
    print("The rule's factor on the rate, simulated as 0.67:")
    print(np.exp(effect).quantile([0.05, 0.5, 0.95]).values.round(2))
    total = ahead["observations"].sum("time")
    print("Next year's total:", total.quantile([0.05, 0.95]).values)
