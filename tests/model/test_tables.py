"""Columns and regressors that are not plain numbers, and series that leave no posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dlm as dlm
from tests.fits import fixed

pytestmark = pytest.mark.glue

Y = pd.Series(np.random.default_rng(0).normal(size=40).cumsum())
SHORT = {"draws": 10, "tune": 10, "chains": 1, "random_seed": 0, "progressbar": False}


def build(y, *parts):
    with pm.Model() as model:
        dlm.Structural("y", [dlm.Level(pm.HalfNormal("W")), *parts], 1, observed=y)
    return model


def unstacked(*values):
    rows = pd.MultiIndex.from_product([["a", "b"], Y.index], names=["shop", "day"])
    return pd.DataFrame({name: np.tile(Y, 2) for name in values}, rows).unstack("shop")


@pytest.mark.parametrize(
    ("values", "labels"),
    [(["sales"], ["a", "b"]), (["in", "out"], ["in, a", "in, b", "out, a", "out, b"])],
)
def test_columns_from_unstack(values, labels, tmp_path):
    with build(unstacked(*values)):
        idata = pm.sample(step=dlm.Auto(), compute_convergence_checks=False, **SHORT)
        assert list(dlm.forecast(idata, 1).indexes["series"]) == labels
    idata.to_netcdf(tmp_path / "fit.nc")


def test_separate_fits_of_columns_from_unstack(tmp_path):
    posterior = dlm.fit_many(build, unstacked("sales"), cores=1, **SHORT).posterior
    assert list(posterior.indexes["series"]) == [("sales", "a"), ("sales", "b")]
    posterior.to_netcdf(tmp_path / "fits.nc")
    assert posterior["W"].sel(series="sales, b").equals(posterior["W"].isel(series=1))


STORES = pd.Categorical(np.resize([10, 20, 35], 40))


@pytest.mark.parametrize(
    "X",
    [
        STORES,
        pd.Series(STORES),
        pd.DataFrame({"x": Y, "store": STORES}),
        pd.Series(STORES).to_xarray(),
    ],
    ids=["bare", "series", "frame", "xarray"],
)
def test_a_categorical_regressor_is_refused(X):
    with pytest.raises(TypeError, match="get_dummies"):
        dlm.Regression(X)
    with pytest.raises(TypeError, match="get_dummies"):
        model = build(Y, dlm.Regression(np.cos(np.arange(40))))
        dlm.forecast(fixed(W=1.0), 40, future={"regression": X}, model=model)


def test_an_indicator_may_be_categorical():
    flag = pd.Series(np.arange(40) % 2)
    logps = [
        dlm.residuals(fixed(W=1.0), model=build(Y, dlm.Regression(X)))
        for X in (flag, flag.astype("category"))
    ]
    np.testing.assert_array_equal(*logps)


@pytest.mark.parametrize(
    "X", [pd.DataFrame(index=Y.index), np.empty((40, 0))], ids=["frame", "array"]
)
def test_a_regression_with_no_columns_adds_nothing(X):
    fit, plain = fixed(W=0.5), build(Y)
    with build(Y, dlm.Regression(X, W=0.1, C0=4.0)):
        assert not dlm.decompose(fit)["regression"].any()
        for future in (None, {"regression": X[:3]}):
            found = dlm.forecast(fit, 3, future=future, random_seed=0)
            assert found.equals(dlm.forecast(fit, 3, model=plain, random_seed=0))
    with pm.Model(), pytest.raises(ValueError, match="no states"):
        dlm.Structural("y", dlm.Regression(X), 1, observed=Y)


PRIORS = {
    "half-normal variance": (lambda name: pm.HalfNormal(name), True),
    "half-t sd": (lambda name: pm.HalfStudentT(name, 4, 1) ** 2, True),
    "untransformed": (lambda name: pm.Exponential(name, 1, default_transform=None), True),
    "half-Cauchy precision": (lambda name: 1 / pm.HalfCauchy(name, 1), True),
    "inverse gamma": (lambda name: pm.InverseGamma(name, 0.01, 1e-6), False),
    "gamma precision": (lambda name: 1 / pm.Gamma(name, 1, 1), False),
    "log-normal": (lambda name: pm.LogNormal(name), False),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("value", "trend"), [(7.0, False), (0.0, False), (1e9, True)])
def test_a_constant_series_is_named_if_it_leaves_no_posterior(prior, value, trend):
    declare, is_improper = PRIORS[prior]
    with pm.Model():
        part = dlm.Trend(declare("W"), 0) if trend else dlm.Level(declare("W"))
        dlm.Structural("y", part, declare("V"), observed=pd.Series(value, Y.index).mask(Y > 1))
        if is_improper:
            with pytest.raises(ValueError, match="V, because the series y is constant"):
                dlm.Auto()
        else:
            assert len(dlm.Auto().vars) == 2


def test_a_constant_series_in_a_batch():
    data = pd.DataFrame({"a": Y, "b": 3.0})
    with pm.Model():
        dlm.LocalLevel("y", pm.HalfNormal("V", shape=2), pm.HalfNormal("W", shape=2), observed=data)
        with pytest.raises(ValueError, match=r"y\[1\] is constant"):
            dlm.DistErrorGIS()
    with pm.Model():
        # One other series gives up a shared V, since its level can take up the noise.
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W", shape=2), observed=data)
        with pytest.raises(ValueError, match=r"y\[1\] is constant"):
            dlm.DistErrorGIS()
    with pm.Model():
        many = data.assign(c=-Y, d=2 * Y, e=Y**2)
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W", shape=5), observed=many)
        assert len(dlm.DistErrorGIS().vars) == 2
    with pm.Model():
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=data)
        assert len(dlm.DistErrorGIS().vars) == 2


def test_a_constant_placeholder_counts_only_once_a_chain_starts_on_it():
    with pm.Model():
        data = pm.Data("data", np.zeros(10))
        dlm.LocalLevel("y", pm.HalfNormal("V"), pm.HalfNormal("W"), observed=data)
        step, point = dlm.Auto(), {"V_log__": np.array(0.0), "W_log__": np.array(0.0)}
        with pytest.raises(ValueError, match="y is constant"):
            step.step(point)
        pm.set_data({"data": np.sin(np.arange(10))})
        assert np.isfinite(step.step(point)[0]["V_log__"])
