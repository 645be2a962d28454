"""A model with a DLM prints as its components and unknowns."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.printing import str_for_model

import pymc_dlm as dlm


@pytest.mark.glue
def test_a_model_prints_readably():
    with pm.Model() as model:
        level_sd, V = pm.HalfNormal("level_sd", pm.HalfNormal("above")), pm.HalfNormal("V")
        parts = dlm.Trend(level_sd**2, 0) + dlm.Seasonal(12, 0) + dlm.Fourier(52.18, 2, 0)
        dlm.Structural("y", parts, V, observed=dlm.datasets.nile())
        dlm.LocalLevel("z", V, 1.0, observed=dlm.datasets.nile(), states="x")
    lines = [line.strip() for line in model.str_repr().splitlines()]
    expected = "y ~ Structural(Trend + Seasonal(12) + Fourier(52.18, 2), V, level_sd)"
    assert {expected, "V ~ HalfNormal(0, 1)", "z ~ LocalLevel(V, x)"} <= set(lines)
    assert cloudpickle.loads(cloudpickle.dumps(model))["y"].str_repr() == expected
    assert r"V, level\_sd})" in model.str_repr("latex")
    assert model["y"].str_repr(include_params=False) == "y ~ Structural"


@pytest.mark.glue
def test_a_model_that_holds_another_prints_its_dlm_readably():
    with pm.Model() as outer, pm.Model("shop"):
        dlm.LocalLevel("y", pm.HalfNormal("V"), 1.0, observed=dlm.datasets.nile())
    assert "shop::y ~ LocalLevel(shop::V)" in outer.str_repr()


@pytest.mark.glue
def test_copies_of_a_model_print_readably():
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=np.arange(5.0))
    for other in (model.copy(), pm.observe(model, {"y": np.ones(5)})):
        assert other.str_repr().endswith("y ~ LocalLevel(V, W)")
    assert pm.do(model, {"W": 1.0}).str_repr().endswith("y ~ LocalLevel(V)")
    assert str_for_model(model).endswith("y ~ LocalLevel(V, W)")


def test_other_models_know_nothing_of_this_package():
    script = """
import cloudpickle, pymc as pm
from pymc import printing
original = printing.str_for_dist
import pymc_dlm as dlm
assert printing.str_for_dist is original

def plain():
    with pm.Model() as model:
        pm.Normal("x", pm.HalfNormal("mu"))
    return model

before = plain()
text = before.str_repr()
with pm.Model():
    dlm.LocalLevel("y", 1.0, 1.0, observed=[1.0, 2.0])
for model in (before, plain()):
    stored = cloudpickle.dumps(model)
    assert b"pymc_dlm" not in stored
    loaded = cloudpickle.loads(stored)
    assert model.str_repr() == loaded.str_repr() == text
    assert loaded["x"].str_repr() == "x ~ Normal(mu, 1)"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
