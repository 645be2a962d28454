"""The models behind the saved fits, written with the interface of release 652cb27 alone."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dlm as dlm

FLOW = dlm.datasets.nile()[20:50]
MACRO = dlm.datasets.macro()[:30]
# Numbers that look random, and do not depend on any library's generator.
WOBBLE = np.sin(np.arange(400.0) ** 2)
COUNTS = np.round(3 + 3 * WOBBLE[:30])


def dated(values, freq, **options):
    return pd.Series(values, pd.date_range("2023-01-02", periods=len(values), freq=freq, **options))


def structural(components, y, **options):
    with pm.Model() as model:
        dlm.Structural("y", components, observed=y, **options)
    return model


def defaults():
    return structural(dlm.Trend() + dlm.Seasonal(4), MACRO["infl"])


def logarithms():
    return structural(dlm.Trend(), FLOW, boxcox=0)


def counts():
    return structural(dlm.Trend(), dated(COUNTS, "D"), family=dlm.families.Poisson())


def calendars():
    sale = dlm.Holidays({"sale": ["2023-01-10", "2023-01-24", "2023-02-02"]}, after=1)
    return structural(dlm.Level() + dlm.Calendar("dayofweek") + sale, dated(WOBBLE[:30], "D"))


def selection():
    with pm.Model() as model:
        include = pm.Bernoulli("include", 0.5, shape=2)
        X = dlm.datasets.macro()[["unemp", "tbilrate"]]
        parts = dlm.Level() + dlm.Regression(X, include=include, C0=1.0)
        dlm.Structural("y", parts, observed=MACRO["infl"])
    return model


def auto_yearly():
    return dlm.auto_model(FLOW)


def auto_monthly():
    pattern = 1 + 0.3 * np.sin(np.arange(40) * np.pi / 6) + 0.05 * WOBBLE[:40]
    return dlm.auto_model(dated(np.linspace(100, 300, 40) * pattern, "MS"))


def auto_declining():
    """Its forecast is below zero."""
    return dlm.auto_model(np.r_[np.linspace(300, 20, 29) + 8 * WOBBLE[:29], 0.0])


def auto_counts():
    return dlm.auto_model(dated((COUNTS - 2).clip(0), "D"))


def auto_censored():
    return dlm.auto_model((WOBBLE[:30] + 0.5).clip(0), period=4)


def auto_exact():
    return dlm.auto_model(2.0 * np.arange(12))


def auto_regressors():
    return dlm.auto_model(MACRO["realgdp"], dlm.datasets.macro()[["unemp"]])


def auto_weekly():
    return dlm.auto_model(dated(20 + WOBBLE[:104] + 9 * (np.arange(104) % 52 == 50), "W"))


def auto_hourly():
    values = WOBBLE[:60] + 3 * np.cos(np.arange(60) * np.pi / 12)
    return dlm.auto_model(dated(values, "h", tz="Europe/Paris"))


MODELS = {
    build.__name__: build
    for build in (
        *(defaults, logarithms, counts, calendars, selection),
        *(auto_yearly, auto_monthly, auto_declining, auto_counts, auto_censored),
        *(auto_exact, auto_regressors, auto_weekly, auto_hourly),
    )
}
