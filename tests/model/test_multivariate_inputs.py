"""What DynamicFactor and VAR take and refuse, and how they sit in a PyMC model."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm._graph.tracer import Examples
from pymc_dlm._model.lookup import find_dlms
from pymc_dlm._model.stable_normal import StableNormal
from tests.panels import every_third, model_of, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

BOTH = [dlm.DynamicFactor, dlm.VAR]
DATA = panel(4)
QUARTERLY = every_third(DATA, "b")


def assert_refused(distribution, count, match, **options):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=match):
        distribution("y", count, **{"observed": DATA} | options)
    assert not model.named_vars
    assert not model.coords


def stray_value():
    data = QUARTERLY.copy()
    data.loc["2001-01-01", "b"] = 1.0
    return data


@pytest.mark.parametrize("distribution", BOTH)
@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"observed": None}, "needs observed data"),
        ({"observed": DATA.assign(c=3.0)}, r"one distinct value in the column\(s\) 'c'"),
        ({"observed": DATA.assign(c=np.nan)}, r"no values in the column\(s\) 'c'"),
        ({"observed": DATA.set_axis(list("abca"), axis=1)}, "several columns named 'a'"),
        ({"observed": np.ones((2, 9, 3))}, "takes one table"),
        ({"observed": DATA.drop(DATA.index[5])}, "irregular"),
        ({"family": dlm.families.Poisson()}, "takes no argument 'family'"),
        ({"boxcox": 0}, "takes no argument 'boxcox'"),
        ({"W": -1}, "W is a variance"),
        ({"phi": np.ones((3, 2))}, r"phi has shape \(3, 2\), but needs \(1, "),
        ({"coarse": ["b"]}, "coarse must be a dict"),
        ({"coarse": {"gdp": "sum"}}, "coarse names 'gdp'"),
        ({"coarse": {"b": "sum"}}, "'b' has values in consecutive rows"),
        ({"coarse": {"b": "total"}, "observed": QUARTERLY}, r"coarse\['b'\] must be 'sum'"),
        ({"coarse": {"b": ("sum", 1.5)}, "observed": QUARTERLY}, "must be an integer"),
        ({"coarse": {"b": ("sum", 2)}, "observed": QUARTERLY}, "off that grid"),
        ({"coarse": {"b": "sum"}, "observed": stray_value()}, "2001-01-01 00:00:00 is off"),
        ({"coarse": {"b": "sum"}, "observed": QUARTERLY[:7]}, "too few values to show its period"),
    ],
)
def test_both_refuse(distribution, options, match):
    assert_refused(distribution, 1, match, **options)


@pytest.mark.parametrize(
    ("factors", "options", "match"),
    [
        (0, {}, "factors must be an integer"),
        (4, {}, "less than both the 4 columns"),
        (3, {"observed": panel(9, T=3)}, "and the 3 times"),
        (1, {"observed": DATA[["b"]]}, "only the column 'b'"),
        (1, {"errors": "arma"}, "errors must be 'white' or 'ar'"),
        (1, {"rho": 0.5}, "Pass errors='ar'"),
        (1, {"errors": "ar", "states": "path"}, "Call sample_states"),
        (1, {"errors": "ar", "lags": 2, "phi": [0.5, 0.6]}, "phi must be stationary"),
        (1, {"errors": "ar", "rho": [0, 0, 1, 0]}, "rho must .* 'c'"),
        (1, {"V": {"a": 1, "b": 2}}, r"V has the labels \['a', 'b'\]"),
    ],
)
def test_a_factor_model_refuses(factors, options, match):
    assert_refused(dlm.DynamicFactor, factors, match, **options)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"observed": DATA[:3]}, r"3 rows, and 2 lag\(s\) need at least 4"),
        ({"observed": DATA.assign(e=1e3 - 2 * DATA["b"][20:])}, "columns 'b', 'e', each is"),
        ({"observed": DATA.assign(e=DATA["a"] - DATA["c"])}, "columns 'a', 'c', 'e', each is"),
        ({"observed": DATA.assign(t=np.arange(60))}, "'t' follow exactly from their own lags"),
        ({"tightness": 0}, "tightness must be positive"),
        ({"tightness": 1, "phi": 0}, "but phi is given"),
        ({"phi": 0.5}, r"phi has shape \(\), but needs \(2, 4, 4\)"),
        ({"beta": 1}, "there is no X"),
        ({"C0": "diffuse"}, "C0 must be a variance"),
        ({"states": "path"}, "Call sample_states"),
        ({"X": np.arange(59)}, "a row for each of the 60 times"),
        ({"X": DATA["a"].rename("u").shift()}, "'u' of X is missing at 2000-01-01"),
        ({"X": 2 * DATA[["b"]] + 1}, r"'b' follow exactly from X"),
    ],
)
def test_a_var_refuses(options, match):
    assert_refused(dlm.VAR, 2, match, **options)


@pytest.mark.parametrize("name", ["y", "y_W"])
def test_a_name_that_is_taken_leaves_the_model_as_it_was(name):
    with pm.Model() as model:
        pm.Normal(name)
        with pytest.raises(ValueError, match="already"):
            dlm.VAR("y", 1, observed=DATA)
    assert list(model.named_vars) == [name]
    assert not model.coords


@pytest.mark.parametrize(
    ("factors", "data", "match"),
    [
        (2, DATA, r"4 columns can identify at most 1 factor"),
        (1, DATA.assign(c=(DATA["c"] + 1).cumsum()), r"column\(s\) 'c' trend"),
        (1, DATA.assign(e=2 * DATA["b"][10:] + 1), "'b', 'e' are copies"),
        (1, DATA.assign(c=DATA["c"][-4:]), r"column\(s\) 'c' have fewer than 5 values"),
        (1, DATA.assign(c=np.cos(np.arange(60) / 10)), "'c' are too persistent.*errors='ar'"),
    ],
)
def test_a_factor_model_warns(factors, data, match):
    with pytest.warns(UserWarning, match=match) as caught:
        model_of(dlm.DynamicFactor, factors, observed=data)
    assert [warning.filename.endswith("panels.py") for warning in caught] == [True]


@pytest.mark.parametrize(
    ("index", "period", "first", "early"),
    [
        (pd.date_range("2000-01", periods=60, freq="MS"), 3, 0, 2),
        (pd.date_range("2000-03", periods=60, freq="BME"), 3, 0, 0),
        (pd.period_range("2000-02", periods=60, freq="M"), 3, 0, 1),
        (pd.date_range("2000-01", periods=60, freq="QS"), 4, 0, 3),
        (pd.date_range("2000-01", periods=60, freq="QS"), 4, 3, 0),
        (pd.date_range("2000-01", periods=60, freq="6h", tz="Asia/Tokyo"), 4, 0, 3),
        (pd.date_range("2000-01", periods=60, freq="D"), 7, 0, 0),
        (pd.date_range("2000-01", periods=60, freq="4W"), 3, 0, 0),
        (pd.RangeIndex(60), 3, 0, 0),
    ],
)
def test_the_dates_reveal_values_that_are_stamped_early(index, period, first, early):
    data = DATA.set_axis(index)
    data["b"] = data["b"].where(np.arange(60) % period == first)
    data.iloc[first + period, 1] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = model_of(dlm.VAR, 1, coarse={"b": "sum"}, observed=data)
    assert find_dlms(model)[0].labels.coarse == {1: (1.0,) * period}
    assert len(caught) == (early > 0)
    if early:
        assert f"data['b'].shift({early})" in str(caught[0].message)
        assert caught[0].filename.endswith("panels.py")


def test_an_error_s_coefficient_is_positive_where_its_sign_is_unknown():
    data = QUARTERLY.assign(c=DATA["c"][1::2])
    model = model_of(
        dlm.DynamicFactor, 1, errors="ar", coarse={"b": "sum", "c": "last"}, observed=data
    )
    lowest = Examples(values=[(model["y_rho_fraction"], np.zeros(4))])(model["y_rho"])
    np.testing.assert_array_equal(lowest, [-1, -1, 0, -1])


@pytest.mark.glue
@pytest.mark.parametrize("distribution", BOTH)
@pytest.mark.parametrize(
    ("observed", "label", "dim", "labels"),
    [
        (QUARTERLY.to_numpy(), 1, "column", (0, 1, 2, 3)),
        (QUARTERLY.set_axis([5, 7, 9, 11], axis=1), 7, "column", (5, 7, 9, 11)),
        (pd.concat({"us": QUARTERLY}, axis=1), ("us", "b"), "column", tuple("abcd")),
        (xr.DataArray(QUARTERLY, dims=("month", "lag")), "b", "lag", tuple("abcd")),
    ],
)
def test_columns_keep_their_labels(distribution, observed, label, dim, labels):
    model = model_of(distribution, 1, coarse={label: "last"}, observed=observed)
    assert model.coords[dim] == labels
    assert list(find_dlms(model)[0].labels.coarse) == [1]
    for name, dims in model.named_vars_to_dims.items():
        assert tuple(len(model.coords[x]) for x in dims) == Examples(model=model).shape(model[name])


@pytest.mark.parametrize("convert", [dict, pd.Series, pd.Series.to_frame, xr.DataArray])
def test_labelled_arguments_are_matched_by_name(convert):
    loadings = convert(pd.Series([4.0, 3, 2, 1], list("dcba")))
    model = model_of(dlm.DynamicFactor, 1, observed=DATA, loadings=loadings)
    np.testing.assert_array_equal(Examples()(find_dlms(model)[0].inputs.F).ravel(), [1, 2, 3, 4])


def test_odd_shapes_have_a_finite_prior():
    wide = panel(12, T=6)
    models = [model_of(distribution, 2, observed=wide) for distribution in BOTH]
    models.append(model_of(dlm.VAR, 2, observed=DATA["a"]))
    for model in models:
        for variable in model.free_RVs:
            parameters = variable.owner.op.dist_params(variable.owner)
            assert all(np.isfinite(Examples(model=model)(x)).all() for x in parameters)
    assert models[-1].coords["column"] == (0,)


@pytest.mark.glue
def test_nested_models_keep_their_own_dimensions():
    with pm.Model() as model:
        for k in (1, 2, 3):
            with pm.Model(f"m{k}"):
                dlm.DynamicFactor("y", k, observed=panel(6 + k))
        dlm.VAR("z", 2, observed=DATA)
    for k in (1, 2, 3):
        dims = model.named_vars_to_dims[f"m{k}::y_loadings"]
        assert [len(model.coords[dim]) for dim in dims] == [6 + k, k]
    assert model["z"].str_repr() == "z ~ VAR(2 lag(s), z_phi, z_W, z_centred_intercept)"


@pytest.mark.glue
def test_a_var_s_start_follows_new_data():
    later = DATA[20:].to_numpy() + 50
    later[:3, 1] = np.nan
    with pm.Model() as model:
        dlm.VAR("y", 1, observed=pm.Data("data", DATA.to_numpy()))
        inputs = find_dlms(model)[0].inputs
        before = np.diag(Examples()(inputs.C0))
        pm.set_data({"data": later})
        start = Examples()(inputs.m0) + Examples()(inputs.A)[0]
        after = np.diag(Examples()(inputs.C0))
    np.testing.assert_allclose(start[[0, 2, 3]], later[0, [0, 2, 3]])
    assert DATA["b"].mean() < start[1] < later[3, 1]
    assert list(after != before) == [False, True, False, False]


@pytest.mark.glue
def test_forward_draws_of_phi_are_uniform_on_the_stationary_triangle():
    prior = StableNormal.dist(np.zeros((2, 1, 1)), np.full(1, 8.0), size=400)
    first, second = pm.draw(prior, random_seed=1, mode="FAST_COMPILE").reshape(400, 2).T
    assert ((np.abs(first) < 1 - second) & (second > -1)).all()
    # The triangle's centroid is at −1/3, and its sd along that axis is √2 / 3.
    assert abs(second.mean() + 1 / 3) < 4 * np.sqrt(2) / 3 / np.sqrt(400)


@pytest.mark.glue
@pytest.mark.parametrize(
    ("distribution", "options"),
    [(dlm.DynamicFactor, {"errors": "ar"}), (dlm.VAR, {"X": np.arange(18.0), "W": 1})],
)
def test_the_gradient_reaches_every_unknown(distribution, options):
    model = model_of(distribution, 1, coarse={"b": "sum"}, observed=QUARTERLY[:18], **options)
    rng = np.random.default_rng(0)
    point = [Examples(model=model).unconstrained(x) for x in model.free_RVs]
    direction = [1e-6 * rng.normal(size=np.shape(x)) for x in point]
    logp = model.logp()
    outputs = [logp, *pytensor.grad(logp, model.value_vars)]
    function = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")

    up = function(*map(np.add, point, direction))[0]
    down = function(*map(np.subtract, point, direction))[0]
    slope = sum(map(np.vdot, function(*point)[1:], direction))
    assert (up - down) / 2 == pytest.approx(slope, rel=1e-5)
