"""The steps as PyMC drives them."""

import copy
import logging
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from pymc.step_methods.state import equal_dataclass_values

import pymc_dlm as dlm

QUIET = {"progressbar": False, "compute_convergence_checks": False}
STEPS = [dlm.DistErrorGIS, dlm.Auto]
START = {"V_log__": np.array(9.5), "W_log__": np.array(7.0)}


def nile_model(y=None, **options):
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 5, 60_000), pm.InverseGamma("W", 5, 6_000)
        observed = dlm.datasets.nile() if y is None else pm.Data("data", y)
        dlm.LocalLevel("flow", V, W, observed=observed, **options)
    return model


@pytest.fixture(scope="module")
def model():
    return nile_model()


def draws_of(model, step, **options):
    options = {
        "draws": 30,
        "tune": 50,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        **QUIET,
        **options,
    }
    return pm.sample(step=step, model=model, **options).posterior["W"].to_numpy()


def advance(step, point, n):
    points = []
    for _ in range(n):
        point, _ = step.step(point)
        points.append(point["W_log__"])
    return point, np.array(points)


@pytest.mark.glue
@pytest.mark.parametrize("step", STEPS)
def test_a_seed_fixes_the_draws_whatever_the_cores_or_the_steps_history(model, step):
    built = step(model=model)
    first = draws_of(model, built)
    assert not np.any(first[0] == first[1])
    np.testing.assert_array_equal(draws_of(model, built, cores=2, mp_ctx="fork"), first)
    assert not np.any(draws_of(model, built, random_seed=2) == first)
    np.testing.assert_array_equal(draws_of(model, built), first)


@pytest.mark.parametrize("context", [pytest.param("spawn", marks=pytest.mark.glue), "forkserver"])
def test_a_compound_step_runs_in_fresh_processes_with_the_progress_bar(context):
    with nile_model() as model:
        pm.Bernoulli("coin", 0.5)
    expected = draws_of(model, dlm.Auto(model=model))
    found = draws_of(model, dlm.Auto(model=model), cores=2, mp_ctx=context, progressbar=True)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.glue
@pytest.mark.parametrize("step", [*STEPS, dlm.JointDistErrorGIS])
@pytest.mark.parametrize("tuned", [35, 440])
def test_a_saved_state_and_a_pickled_step_replay_exactly(model, step, tuned):
    built = step(model=model, rng=3)
    point, _ = advance(built, START, tuned)
    state, twin = built.sampling_state, pickle.loads(cloudpickle.dumps(built))
    expected = advance(built, point, 20)[1]
    assert not equal_dataclass_values(built.sampling_state, state)
    built.stop_tuning()
    built.sampling_state = state
    assert equal_dataclass_values(built.sampling_state, state)
    for replay in (built, twin):
        np.testing.assert_array_equal(advance(replay, point, 20)[1], expected)


@pytest.mark.glue
@pytest.mark.parametrize("step", [dlm.Auto, dlm.JointDistErrorGIS])
def test_tuning_stops(model, step):
    built = step(model=model, rng=3)
    point, _ = advance(built, START, 60)
    learning = built.memory
    point, _ = advance(built, point, 1)
    assert np.sum(built.memory != learning) > 1
    built.stop_tuning()
    point, _ = advance(built, point, 1)
    learnt = built.memory
    advance(built, point, 200)
    np.testing.assert_array_equal(built.memory, learnt)


@pytest.mark.glue
def test_the_generator_is_read_on_every_step(model):
    built, results = dlm.StateSampler(model=model), []
    built.stop_tuning()
    for seed in (1, 2, 1):
        built.rng = np.random.default_rng(seed)
        results.append(built.step(START)[0]["V_log__"])
    assert results[0] == results[2] != results[1]


@pytest.mark.glue
def test_points_are_neither_changed_nor_reused_and_keep_their_order():
    built = dlm.DistErrorGIS(model=nile_model(states="level"))
    point = {"level": np.zeros(100), "other": np.array(1), **START}
    point = {name: np.array(value) for name, value in point.items()}
    for value in point.values():
        value.flags.writeable = False
    first, _ = built.step(point)
    kept = copy.deepcopy(first)
    built.step(first)
    assert list(first) == list(point)
    assert first["level"].std() > 0
    for name, value in kept.items():
        np.testing.assert_array_equal(first[name], value, strict=True)


@pytest.mark.glue
def test_each_variable_has_exactly_one_step(caplog):
    with pm.Model() as model:
        scale = pm.Exponential("scale", 1)
        V, W, mean = pm.InverseGamma("V", 3, scale), pm.HalfNormal("W"), pm.Normal("mean")
        other = pm.HalfNormal("other")
        y = dlm.DLM("y", 1, 0.5, V, W, A=mean, observed=np.arange(9.0), states="path")
        dlm.LocalLevel("z", other, 1, observed=np.arange(9.0))

        def taken(step):
            return [model.values_to_rvs[x].name for x in step.vars]

        with caplog.at_level(logging.INFO, "pymc"):
            assert taken(dlm.DistErrorGIS()) == ["V", "W", "other", "path"]
        assert "leaves mean to another step, because it enters A of y" in caplog.text
        assert taken(dlm.DistErrorGIS(y)) == ["V", "W", "path"]
        assert taken(dlm.DistErrorGIS([W])) == taken(dlm.DistErrorGIS(vars=W)) == ["W", "path"]
        assert taken(dlm.DistErrorGIS(model.rvs_to_values[other])) == ["other"]
        assert taken(dlm.CoefficientGibbs()) == ["mean", "path"]
        assert taken(dlm.FFBS()) == taken(dlm.FFBS(model["path"])) == ["path"]
        assert taken(dlm.Collapsed()) == ["V", "W", "mean", "other", "path"]
        caplog.clear()
        with caplog.at_level(logging.INFO, "pymc"):
            assert taken(dlm.Auto()) == ["V", "W", "mean", "other", "scale", "path"]
        (line,) = caplog.messages
        assert "slice steps for scale" in line


@pytest.mark.glue
def test_new_data_take_effect_with_a_new_length_and_new_gaps():
    y = dlm.datasets.nile().to_numpy()
    model = nile_model(y, states="level")
    step = dlm.DistErrorGIS(model=model)
    before = draws_of(model, step)
    gappy = np.where(np.arange(60) % 7 == 0, np.nan, 3 * y[:60])
    with pm.Model() as fresh:
        V, W = pm.InverseGamma("V", 5, 60_000), pm.InverseGamma("W", 5, 6_000)
        dlm.LocalLevel("flow", V, W, observed=gappy, states="level")
    expected = draws_of(fresh, dlm.DistErrorGIS(model=fresh))
    assert not np.any(expected == before)
    for data in (gappy, np.ma.array(np.nan_to_num(gappy, nan=-1), mask=np.isnan(gappy))):
        pm.set_data({"data": data}, model=model)
        np.testing.assert_allclose(draws_of(model, step), expected, rtol=1e-9)
        point = {**START, "level": np.linspace(3000, 2500, 60)}
        assert model.compile_logp()(point) == pytest.approx(fresh.compile_logp()(point))


@pytest.mark.glue
def test_gaps_add_no_variable_and_the_fit_survives_netcdf(tmp_path):
    y = dlm.datasets.nile().set_axis(pd.date_range("2020-03-01", periods=100, tz="Europe/Paris"))
    y.iloc[[0, 50, 51]] = np.nan
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 5, 60_000), pm.InverseGamma("W", 5, 6_000)
        dlm.LocalLevel("flow", V, W, observed=y)
        idata = pm.sample(
            20, tune=20, step=dlm.MarginalGIS(sweeps=7), cores=1, random_seed=0, **QUIET
        )
    assert set(model.named_vars) == {"V", "W", "flow"}
    idata.to_netcdf(tmp_path / "fit.nc")
    again = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(again.observed_data["flow"], y)
    np.testing.assert_array_equal(again.observed_data["time"], y.index.tz_convert(None))
    assert (again.sample_stats["sweeps"] == 7).all()
    assert 0 < again.sample_stats["accept_rate"].mean() < 1
    assert again.sample_stats["rejections"].dtype.kind == "i"


@pytest.mark.glue
def test_a_start_without_density_is_explained():
    with pm.Model() as model:
        dlm.Structural("y", dlm.AR(pm.Normal("phi"), 1), 1, observed=np.arange(9.0))
    with pytest.raises(SamplingError, match="in y, a stationary start needs a stable G"):
        dlm.Auto(model=model).step({"phi": np.array(1.5)})


@pytest.mark.glue
def test_data_that_lose_all_their_values_are_explained():
    model = nile_model(np.arange(5.0))
    step = dlm.StateSampler(model=model)
    pm.set_data({"data": np.full(5, np.nan)}, model=model)
    with pytest.raises(SamplingError, match="cannot identify the diffuse start"):
        step.step(START)


@pytest.mark.glue
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dlm.DistErrorGIS(sweeps=0), "sweeps must be a positive integer"),
        (lambda: dlm.DistErrorGIS(sweeps=1.5), "sweeps must be a positive integer"),
        (lambda: dlm.DistErrorGIS(smoother="rts"), "smoother must be one of"),
        (lambda: dlm.DistErrorGIS(["V"]), "vars must hold free variables"),
        (lambda: dlm.PartialCIS(interweave="X"), "interweave must be"),
        (lambda: dlm.Interweave(), "moves must be a list"),
        (lambda: dlm.Interweave(moves=["states", "W|dits"]), "moves has 'W|dits'"),
        (lambda: dlm.Interweave(moves=["V", "states"]), "must begin with 'states'"),
        (lambda: dlm.Interweave(moves=["states", "W|marginal", "W"]), "'V' must come right after"),
        (lambda: dlm.FFBS(), "Pass states="),
    ],
)
def test_bad_step_arguments_are_named(model, make, message):
    with model, pytest.raises(ValueError, match=message):
        make()


@pytest.mark.glue
def test_a_model_without_a_dlm_is_refused():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="the model has none"):
            dlm.Auto()
