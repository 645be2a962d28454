"""A model with a DLM prints as its components and unknowns."""

import cloudpickle
import pymc as pm

import pymc_dlm as dlm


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


def test_a_model_that_holds_another_prints_its_dlm_readably():
    with pm.Model() as outer, pm.Model("shop"):
        dlm.LocalLevel("y", pm.HalfNormal("V"), 1.0, observed=dlm.datasets.nile())
    assert "shop::y ~ LocalLevel(shop::V)" in outer.str_repr()


def test_other_models_know_nothing_of_this_package():
    with pm.Model():
        dlm.LocalLevel("y", 1.0, 1.0, observed=dlm.datasets.nile())
    with pm.Model() as other:
        pm.Normal("x")
    assert b"pymc_dlm" not in cloudpickle.dumps(other)
    assert pm.printing.str_for_dist.__code__.co_filename == pm.printing.__file__
