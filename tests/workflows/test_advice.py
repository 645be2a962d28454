"""A workflow's errors advise what its user can do, and not the arguments of what it calls."""

import pickle
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._model.advice import Advice, Message, Remedy
from pymc_dlm._posterior import memory
from pymc_dlm._workflows.fitting.rewording import reworded

NOISE = np.random.default_rng(0).normal(size=30)
DAILY = pd.Series(NOISE, pd.date_range("2024-01-01", periods=30))
SKIPPING = DAILY.drop(DAILY.index[5])
REPEATING = pd.concat([DAILY[:5], DAILY[4:]])
UNEVEN = DAILY.set_axis(DAILY.index + pd.to_timedelta(np.abs(NOISE), "h"))
SHORT = {"draws": 8, "tune": 0, "random_seed": 0, "progressbar": False}


def level(y):
    dlm.LocalLevel("y", 1, 1, observed=y)


def two_levels(y):
    level(y)
    dlm.LocalLevel("z", 1, 1, observed=y)


def weekdays(y):
    dlm.Structural("y", dlm.Level(1) + dlm.Calendar("dayofweek"), 1, observed=y, irregular=True)


def regression(y):
    dlm.Structural("y", dlm.Level(1) + dlm.Regression(NOISE[:, None] ** 2), 1, observed=y)


def family_with_rows(y):
    sigma = np.exp(NOISE)
    dlm.Structural("y", dlm.Level(1), family=lambda x: pm.Normal.dist(x, sigma), observed=y)


def as_build(declare):
    def build(y):
        with pm.Model() as model:
            declare(y)
        return model

    return build


@pytest.mark.parametrize(
    ("declare", "y", "advice", "unusable"),
    [
        (level, SKIPPING, "give the model in build irregular=True", "pass irregular"),
        (two_levels, DAILY, "several DLMs. The one from build must have just one", "name="),
        (weekdays, UNEVEN, "count the seasons in rows", "times="),
        (regression, DAILY, "['regression']. In build, give each Regression", "future="),
        (family_with_rows, DAILY, "In build, use one of dlm.families", "future="),
        (None, SKIPPING, "Pass build=lambda y: dlm.auto_model(dlm.mark_gaps(y))", "y.asfreq"),
        (None, REPEATING, "build=lambda y: dlm.auto_model(y.groupby(level=0)", "with y.groupby"),
    ],
)
def test_a_failed_series_gets_the_workflows_advice(declare, y, advice, unusable):
    build = None if declare is None else as_build(declare)
    reason = dlm.forecast_many({"a": y}, 2, build=build, cores=1, **SHORT).failed["a"]
    assert reason.startswith("ValueError: ")
    assert advice in reason
    assert unusable not in reason


def test_advised_draws_allow_for_all_the_forecasts_of_a_draw(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    build = as_build(level)
    with pytest.raises(MemoryError) as direct:
        dlm.forecast(None, 10, model=build(DAILY[:20]), draws=400_000)
    with pytest.raises(MemoryError) as in_workflow:
        dlm.backtest(build, DAILY, horizon=10, cutoffs=1, draws=100_000, progressbar=False)

    def advised(raised):
        return int(re.search(r"Pass draws=(\d+)", str(raised.value))[1])

    assert 0 < advised(in_workflow) == advised(direct) // 6


def test_advice_is_found_whatever_its_words_and_after_pickling():
    error = ValueError(Message("It failed.", Advice(Remedy.MARK_GAPS, "Any words."), "Then look."))
    copy = pickle.loads(pickle.dumps(error))
    assert str(copy) == "It failed. Any words. Then look."
    with (
        pytest.raises(ValueError, match="It failed") as raised,
        reworded({Remedy.MARK_GAPS: "Do."}),
    ):
        raise copy
    assert str(pickle.loads(pickle.dumps(raised.value))) == "It failed. Do. Then look."
