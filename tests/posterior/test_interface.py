"""Labels, inputs, errors and real fits for the functions that follow a fit."""

import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dlm as dlm
from pymc_dlm import _progress
from pymc_dlm._posterior import driver, memory
from tests.fits import as_idata, fixed, jittered, posterior


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def level_model(y, **options):
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=y, **options)
    return model


@pytest.mark.glue
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=12, freq="ME"),
        pd.bdate_range("2021-03-04", periods=12),
        pd.date_range("2021-03-18", periods=12, tz="Europe/Berlin"),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.Index(range(1900, 1960, 5), name="year"),
    ],
    ids=["month ends", "business days", "time zone", "periods", "years"],
)
def test_the_index_labels_results_and_a_forecast_continues_it(index, tmp_path):
    past = pd.DatetimeIndex(index[:9], freq=None) if index.dtype.kind == "M" else index[:9]
    fit = jittered(V=1, W=1, draws=3)
    with level_model(pd.Series(noise(9), past)):
        for result in (dlm.sample_states(fit), dlm.decompose(fit), dlm.residuals(fit)):
            assert result.indexes["time"].equals(index[:9])
        ahead = dlm.forecast(fit, 3)
        dlm.log_likelihood(fit).to_netcdf(tmp_path / "fit.nc")
    assert ahead.indexes["time"].equals(index[9:])
    assert ahead.observations.dims == ahead.states.dims == ("chain", "draw", "time")


@pytest.mark.glue
def test_irregular_data_count_steps_unless_times_are_given():
    days = pd.bdate_range("2021-12-20", periods=13).delete([4, 11])
    y, X = pd.Series(noise(8), days[:8]), pd.DataFrame({"x": noise(11) ** 2}, days)
    with level_model(y, irregular=True):
        ahead = dlm.forecast(fixed(V=1.0, W=1.0), 3)
        assert "time" not in ahead.indexes and list(ahead.horizon) == [1, 2, 3]
        assert dlm.forecast(fixed(V=1.0, W=1.0), 3, times=days[8:]).indexes["time"].equals(days[8:])
        with pytest.raises(ValueError, match="but the data run until"):
            dlm.forecast(fixed(V=1.0, W=1.0), 3, times=days[7:10])
    with pm.Model():
        dlm.Structural("y", dlm.Regression(X), 1, observed=y, irregular=True)
        assert dlm.forecast(None, 3, future={"regression": X[8:]}).indexes["time"].equals(days[8:])


@pytest.mark.glue
def test_set_data_replaces_the_data_and_their_dates():
    dates, y, fit = pd.date_range("2020", periods=12, freq="MS"), noise(10), fixed(V=1.0, W=0.5)
    with pm.Model(coords={"month": dates[:6]}):
        data = pm.Data("data", y[:6], dims="month")
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=data, dims="month")
        pm.set_data({"data": y}, coords={"month": dates[:10]})
        errors = dlm.residuals(fit)
        assert dlm.forecast(fit, 2).indexes["month"].equals(dates[10:])
        old = as_idata(posterior=fit, observed_data=xr.Dataset({"y": ("month", y[:6])}))
        with pytest.raises(ValueError, match="differ from those of the fit"):
            dlm.log_likelihood(old)
    assert errors.indexes["month"].equals(dates[:10])
    assert_allclose(errors, dlm.residuals(fit, model=level_model(y)))


@pytest.mark.glue
def test_future_regressors_align_by_date_and_name():
    dates = pd.date_range("2020", periods=15, freq="MS")
    X = pd.DataFrame(noise(15, 2), dates, ["price", "promotion"])
    with pm.Model() as model:
        parts = dlm.Level(0.1) + dlm.Regression(X, name="effects")
        dlm.Structural("y", parts, 1, observed=pd.Series(np.arange(10.0), dates[:10]))

    def ahead(value, key="effects"):
        return dlm.forecast(None, 3, future={key: value}, model=model, draws=2, random_seed=0)

    own = X[10:13]
    expected = ahead(own.to_numpy())
    assert list(expected.state) == ["level", "price", "promotion"]
    shuffled = X.iloc[::-1, ::-1].assign(note="text")
    for same in (own, shuffled, own.reset_index(drop=True), own.to_dict("list"), xr.DataArray(X)):
        xr.testing.assert_equal(ahead(same), expected)
    cases = {
        "no row for 2021-01-01": X[10:12],
        "no row for 2020-11-01": X[:3],
        r"lacks the columns \['promotion'\]": own[["price"]],
        "has 2 times, but the forecast has 3": np.ones((2, 2)),
        "has 15 times": X.to_numpy(),
        r"needs \(3, 2\)": np.ones(3),
        "has NaN": own.shift(),
    }
    for message, value in cases.items():
        with pytest.raises(ValueError, match=message):
            ahead(value)
    with pytest.raises(ValueError, match=r"those are \['effects'\]"):
        ahead(own, "regression")
    with pytest.raises(ValueError, match=r"needs future values of \['effects'\]"):
        dlm.forecast(None, 6, model=model)
    xr.testing.assert_equal(dlm.forecast(None, 3, model=model, draws=2, random_seed=0), expected)
    with pytest.raises(TypeError, match="future must be a dict"):
        dlm.forecast(None, 3, future=own, model=model)


@pytest.mark.glue
@pytest.mark.parametrize("T", [12, 13, 14])
def test_seasons_carry_on_for_each_series(T):
    pattern = np.resize([5.0, -1, -4], T + 4)
    y = pd.DataFrame({"a": 10 + pattern[:T], "b": -pattern[:T]})
    y.iloc[-1, 0] = np.nan
    with pm.Model():
        parts = dlm.Level(0) + dlm.Seasonal(3, 0)
        dlm.Structural("y", parts, 1e-12, A=np.zeros((2, T)), time_varying="A", observed=y)
        A = pd.DataFrame({"b": np.ones(4), "a": np.zeros(4)})
        ahead = dlm.forecast(None, 4, future={"A": A}, draws=1)
    assert ahead.states.dims == ("chain", "draw", "series", "time", "state")
    assert_allclose(ahead.observations.sel(series="a")[0, 0], 10 + pattern[T:], atol=1e-4)
    assert_allclose(ahead.observations.sel(series="b")[0, 0], 1 - pattern[T:], atol=1e-4)


@pytest.mark.glue
def test_parameters_are_matched_to_series_by_label():
    y = pd.DataFrame(noise(6, 2), columns=["a", "b"])
    V = xr.DataArray([[[1.0, 9.0]]], {"shop": ["a", "b"]}, ("chain", "draw", "shop"))
    with pm.Model(coords={"shop": ["a", "b"]}):
        dlm.LocalLevel("y", pm.HalfNormal("V", dims="shop"), 1, observed=y, dims=("shop", "day"))
        expected = dlm.residuals(V.to_dataset(name="V"))
        xr.testing.assert_equal(dlm.residuals(V[..., ::-1].T.to_dataset(name="V")), expected)


@pytest.mark.glue
def test_draws_and_seeds():
    fit = jittered(V=1, W=1, draws=10).assign_coords(chain=[3, 5], draw=np.arange(100, 110))
    with level_model(noise(5)):
        xr.testing.assert_equal(dlm.residuals(fit, draws=5), dlm.residuals(fit)[:, ::2])
        first, again, other = (dlm.sample_states(fit, random_seed=s) for s in (1, 1, 2))
        assert dlm.sample_states(fit, draws=25).shape == (2, 25, 5)
    assert list(first.chain) == [3, 5] and first.draw[0] == 100
    assert first.equals(again) and not (first == other).any()


def test_chunks_change_nothing_and_long_work_shows_progress(monkeypatch, capsys):
    fit, options = jittered(V=1, W=1, draws=7), {"model": level_model(noise(5)), "random_seed": 0}
    whole = dlm.forecast(fit, 2, **options)
    monkeypatch.setattr(driver, "_CHUNK", 1)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    capsys.readouterr()
    xr.testing.assert_equal(dlm.forecast(fit, 2, progressbar=False, **options), whole)
    assert not capsys.readouterr().err
    dlm.forecast(fit, 2, **options)
    assert "100%" in capsys.readouterr().err


@pytest.mark.glue
def test_a_result_too_large_is_refused_with_the_draws_that_fit(monkeypatch):
    fit = jittered(V=1, W=1)
    with level_model(noise(100)):
        with pytest.raises(MemoryError, match=r"1,600,000\.0 GB"):
            dlm.sample_states(fit, draws=10**12)
        with pytest.raises(MemoryError, match="Not even one draw"):
            dlm.forecast(fit, 10**13)
        monkeypatch.setattr(memory, "available_bytes", lambda: 100_000)
        with pytest.raises(MemoryError, match="Thin the fit"):
            dlm.log_likelihood(fit)
        with pytest.raises(MemoryError) as error:
            dlm.sample_states(fit)
        fitting = int(re.search(r"draws=(\d+)", str(error.value))[1])
        assert dlm.sample_states(fit, draws=fitting).nbytes <= 100_000


@pytest.mark.glue
def test_bad_input():
    fit, model = fixed(V=1.0, W=1.0), level_model(noise(5))
    cases = {
        "no variable 'W'": {"idata": fit[["V"]]},
        "idata is None": {"idata": None},
        r"'V' has shape \(2,\) in the fit": {"idata": fixed(V=[1.0, 2.0], W=1.0)},
        "'V' that are not finite": {"idata": fixed(V=np.nan, W=1.0)},
        "draw 1: W is not": {"idata": posterior(V=[[1.0, 1.0]], W=[[1.0, -1.0]])},
        "at least one chain": {"idata": fit.isel(chain=0)},
        "posterior group": {"idata": as_idata(prior=fit)},
        "no DLM called 'x'": {"name": "x"},
        "draws must be an integer": {"draws": 0},
        "has no LocalLevel": {"model": pm.Model()},
        "Pass the PyMC model": {"model": None},
    }
    for message, change in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            dlm.sample_states(**{"idata": fit, "model": model, **change})
    with model:
        with pytest.raises(ValueError, match="steps must be an integer"):
            dlm.forecast(fit, 2.5)
        with pytest.raises(ValueError, match="kind must be"):
            dlm.log_likelihood(fit, "waic")
        with pytest.raises(ValueError, match="no term left"):
            dlm.log_likelihood(fit, skip=5)


@pytest.mark.glue
def test_several_dlms_keep_their_own_terms():
    y, idata = noise(8), as_idata(posterior=jittered(V=1))
    with pm.Model(coords={"t": range(8)}):
        V = pm.HalfNormal("V")
        dlm.LocalLevel("a", V, 1, observed=y, dims="t")
        dlm.Structural("b", dlm.Trend(1, 1), V, observed=y, dims="t")
        with pytest.raises(ValueError, match=r"one of \['a', 'b'\] with name="):
            dlm.residuals(idata)
        first = dlm.log_likelihood(idata, "one-step", name="a")
        both = dlm.log_likelihood(first, "one-step", name="b")["log_likelihood"]
    assert both["a"].shape[-1] == 7 and both["b"].shape[-1] == 6
    assert np.isfinite(both["a"]).all() and np.isfinite(both["b"]).all()
    assert list(first["log_likelihood"].data_vars) == ["a"]
    assert not hasattr(idata, "log_likelihood")


@pytest.mark.glue
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(("kind", "skip"), [("loo", 0), ("one-step", 4)])
@pytest.mark.parametrize("columns", [1, 2])
def test_arviz_compares_models_with_gaps_and_diffuse_starts(kind, skip, columns):
    y = pd.DataFrame(noise(40, columns) + np.resize([4, 0, -1, -3], (40, 1)))
    y.iloc[[9, 10], 0] = np.nan
    fits = {}
    for name, parts in {
        "level": dlm.Level(0.1),
        "seasons": dlm.Level(0.1) + dlm.Seasonal(4, 0),
    }.items():
        with pm.Model():
            dlm.Structural("y", parts, pm.HalfNormal("V"), observed=y)
            fits[name] = dlm.log_likelihood(as_idata(posterior=jittered(V=1)), kind, skip=skip)
        terms = fits[name]["log_likelihood"]["y"]
        assert terms.shape[2:] == (columns * (40 - skip) - 2,) and np.isfinite(terms).all()
        assert np.isfinite(az.loo(fits[name]).se)
    assert list(az.compare(fits).index) == ["seasons", "level"]


def sampled_model():
    y = pd.Series(noise(16).cumsum(), pd.date_range("2021", periods=16, tz="Asia/Tokyo"))
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 3, 2), pm.InverseGamma("W", 3, 2)
        dlm.LocalLevel("y", V, W, observed=y.mask(np.arange(16) == 5), states="level")
    return model


def everything(idata, model):
    options = {"model": model, "random_seed": 0}
    results = [
        dlm.sample_states(idata, **options),
        dlm.decompose(idata, **options).fitted,
        dlm.forecast(idata, 3, **options).observations,
        dlm.residuals(idata, model=model),
        dlm.log_likelihood(idata, model=model)["log_likelihood"]["y"],
    ]
    return np.concatenate([x.values for x in results], axis=-1)


def test_a_nutpie_fit_works_when_reopened_in_a_new_process(tmp_path):
    nutpie, model = pytest.importorskip("nutpie"), sampled_model()
    compiled = nutpie.compile_pymc_model(model)
    idata = nutpie.sample(compiled, draws=30, tune=60, chains=2, seed=0, progress_bar=False)
    expected = everything(idata, model)
    assert_array_equal(expected[..., :16], idata.posterior["level"])
    dlm.log_likelihood(idata, model=model).to_netcdf(tmp_path / "fit.nc")
    script = (
        "import sys, arviz, numpy; from tests.posterior.test_interface import *;"
        "numpy.save(sys.argv[2], everything(arviz.from_netcdf(sys.argv[1]), sampled_model()))"
    )
    command = [sys.executable, "-c", script, tmp_path / "fit.nc", tmp_path / "again.npy"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    assert_allclose(np.load(tmp_path / "again.npy"), expected)


@pytest.mark.glue
def test_a_fit_by_our_own_step():
    with sampled_model() as model:
        options = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
        idata = pm.sample(200, tune=50, step=dlm.DistErrorGIS(), **options)
        scored = dlm.log_likelihood(idata)
    assert_array_equal(everything(idata, model)[..., :16], idata.posterior["level"])
    assert type(scored) is type(idata) and hasattr(scored, "sample_stats")
    assert az.loo(scored).n_data_points == 15


@pytest.mark.glue
@pytest.mark.parametrize("dims", [("series", "time"), ("time", "series")])
def test_a_future_data_array_is_read_by_its_dimensions(dims):
    means = xr.DataArray([[1.0, 2.0], [30.0, 40.0]], dims=("series", "time"))
    with pm.Model():
        level, y = dlm.Level(0, C0=0.0), np.zeros((2, 5))
        dlm.Structural("y", level, 1e-12, A=y, time_varying=("A",), observed=y)
        ahead = dlm.forecast(None, 2, future={"A": means.transpose(*dims)}, draws=1)
    np.testing.assert_allclose(ahead["observations"].squeeze(), means, atol=1e-4)
