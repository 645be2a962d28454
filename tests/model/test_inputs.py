"""Data as people have it, and errors that name their cause."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm import AR, DLM, Fourier, Level, LocalLevel, Regression, Seasonal, Structural, Trend
from pymc_dlm._graph.tracer import Tracer
from pymc_dlm._model.tables.spacing import continue_times

VALUES = [3, 1, None, 4, -9999, 9]
FLOATS = np.array(VALUES, float)
Y = np.arange(8.0) ** 1.5
EYE = np.eye(2)


def logp_of(build):
    with pm.Model() as model:
        build()
    return float(Tracer()(model.logp()))


@pytest.mark.glue
@pytest.mark.parametrize(
    "data",
    [
        VALUES,
        np.ma.array([3, 1, 77, 4, -9999, 9], mask=np.isnan(FLOATS)),
        FLOATS.astype("float32"),
        pd.Series(VALUES, dtype="Int64"),
        pd.Series(VALUES, dtype="Float64"),
        pd.Series(VALUES, dtype=object),
        pd.DataFrame({"a": pd.array(VALUES, "Int64")}),
        xr.DataArray(FLOATS, {"day": range(6)}),
    ],
)
def test_containers_give_the_same_density_and_stay_as_they_were(data):
    before = repr(data)
    for make in (
        lambda y: LocalLevel("y", 2, 1, observed=y),
        lambda y: DLM("y", 1, 0.9, 2, 1, observed=y),
    ):
        assert logp_of(lambda make=make: make(data)) == logp_of(lambda make=make: make(FLOATS))
    assert repr(data) == before


@pytest.mark.glue
def test_integers_count_as_numbers_and_later_edits_do_not_reach_the_model():
    y = np.array([3.0, 1, 4])
    with pm.Model() as model:
        LocalLevel("y", 2, 1, observed=y)
    y[:] = 0
    assert Tracer()(model.logp()) == logp_of(
        lambda: LocalLevel("y", 2, 1, observed=np.array([3, 1, 4]))
    )


@pytest.mark.glue
def test_a_dataframe_has_time_on_its_rows():
    frame = pd.DataFrame({"a": Y, "b": -Y, "c": 2 * Y}, pd.date_range("2020", periods=8, freq="QS"))
    with pm.Model() as model:
        LocalLevel("y", 2, 1, observed=frame)
        DLM("z", np.eye(3), np.eye(3), 2, 1, observed=frame)
        LocalLevel("short", 2, 1, observed=frame["a"][:5])
    dims = {name: tuple(dims) for name, dims in model.named_vars_to_dims.items()}
    assert dims == {"y": ("series", "time"), "z": ("time", "column"), "short": ("short_time",)}
    assert model.coords["series"] == ("a", "b", "c")
    y, z, _ = map(Tracer(), model.logp(sum=False))
    assert y.sum() == pytest.approx(z)


@pytest.mark.glue
@pytest.mark.parametrize(
    "full",
    [
        pd.date_range("2020-01-31", periods=30, freq="ME"),
        pd.date_range("2020-01-01", periods=30, freq="MS"),
        pd.date_range("2020-01-15", periods=30, freq=pd.DateOffset(months=1)),
        pd.date_range("2020-01-01", periods=30, freq="B"),
        pd.date_range("2020-01-05", periods=30, freq="W"),
        pd.date_range("2020-03-10", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2020-03-28 12:00", periods=30, freq="h", tz="Europe/Paris"),
        pd.period_range("2020", periods=30, freq="Q"),
        pd.Index(range(1870, 2020, 5)),
    ],
)
def test_regular_times_are_accepted_and_continued_and_a_skipped_one_is_named(full):
    known = full[:24].take(range(24))
    if isinstance(known, pd.DatetimeIndex):
        known.freq = None
    y = pd.Series(np.arange(24.0), known)
    logp_of(lambda: LocalLevel("y", 1, 1, observed=y))
    assert list(continue_times(known, 6)) == list(full[24:])

    skipped = y.drop(known[9])
    with pytest.raises(ValueError, match="not evenly spaced") as caught:
        logp_of(lambda: LocalLevel("y", 1, 1, observed=skipped))
    message = str(caught.value)
    assert f"followed by {str(known[9]).split(' 00:00')[0]}" in message
    fixed = eval(message.split("Use ")[1].split(" to mark")[0], {"y": skipped, "pd": pd})
    assert list(fixed.index) == list(known)
    as_they_come = logp_of(lambda: LocalLevel("y", 1, 1, observed=skipped, irregular=True))
    assert as_they_come == logp_of(lambda: LocalLevel("y", 1, 1, observed=skipped.to_numpy()))


@pytest.mark.glue
def test_dates_left_as_text_by_read_csv_become_the_coordinate():
    y = pd.read_csv(io.StringIO("d,y\n2020-01-01,1\n2020-02-01,2\n2020-03-01,4"), index_col=0)
    with pm.Model() as model:
        LocalLevel("y", 1, 1, observed=y)
    assert model.coords["time"] == tuple(pd.date_range("2020", periods=3, freq="MS"))


@pytest.mark.glue
def test_regressors_align_by_index_and_may_be_missing_where_the_data_are():
    y = pd.Series(Y, pd.date_range("2020", periods=8)).mask(lambda s: s == 1)
    X = pd.DataFrame({"a": np.cos(np.arange(10))}, pd.date_range("2020", periods=10))
    shuffled = X.drop(X.index[1]).sample(frac=1, random_state=0)
    with pm.Model() as model:
        Structural("y", Level(1) + Regression(shuffled), 1, observed=y, states="path")
    assert model.coords["state"] == ("level", "a")
    by_position = logp_of(
        lambda: Structural("y", Level(1) + Regression(X.to_numpy()[:8]), 1, observed=y)
    )
    assert (
        logp_of(lambda: Structural("y", Level(1) + Regression(shuffled), 1, observed=y))
        == by_position
    )


def dated(*dates):
    return pd.Series(np.arange(len(dates), dtype=float), pd.to_datetime(list(dates)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: LocalLevel("y", 1, 1, observed=[1, np.inf]),
            "observed must be finite.*position 1",
        ),
        (lambda: LocalLevel("y", 1, 1, observed=pd.Series(["1", "n/a", "x"])), "'n/a' at 1"),
        (lambda: LocalLevel("y", 1, 1, observed=[1j, 2]), "observed must hold real numbers"),
        (lambda: LocalLevel("y", 1, 1, observed=[]), "at least one time"),
        (lambda: LocalLevel("y", 1, 1, observed=[np.nan] * 3), "all values are missing.*C0="),
        (
            lambda: LocalLevel("y", 1, 1, observed=dated("2020-01-02", "2020-01-01")),
            "2020-01-01 comes after.*sort_index",
        ),
        (
            lambda: LocalLevel("y", 1, 1, observed=dated("2020-01-02", "2020-01-02")),
            "repeats the time 2020-01-02",
        ),
        (
            lambda: LocalLevel("y", 1, 1, observed=pd.Series([1, 2], ["01/02/2020", "02/02/2020"])),
            "dates as text",
        ),
        (
            lambda: LocalLevel("y", -1, 1, observed=Y),
            "V is a variance and must be at least 0; got -1",
        ),
        (lambda: LocalLevel("y", 1, np.nan, observed=Y), "W must be finite"),
        (lambda: LocalLevel("y", 1, "high", observed=Y), "W must hold real numbers"),
        (lambda: LocalLevel("y", 1, 1, C0=np.inf, observed=Y), "C0 must be finite"),
        (lambda: LocalLevel("y", 1, 1, C0="flat", observed=Y), "C0 must be a covariance"),
        (lambda: LocalLevel("y", 0, 0, observed=Y), "V and W are both zero"),
        (
            lambda: LocalLevel("y", np.ones(8), 1, observed=Y),
            r"V has batch axes \(8,\).*time_varying",
        ),
        (lambda: LocalLevel("y", 1, 1), "needs a length"),
        (lambda: LocalLevel("y", 1, 1, steps=0), "steps is the length"),
        (lambda: LocalLevel("y", 1, 1, steps=5, observed=Y), "steps is 5"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, dims=("a", "b")), "dims has 2 names"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, sigma=1), "no argument 'sigma'"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, lower=1), "beyond lower.*clip"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, lower=0, upper=0), "lower must be less"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, lower=[0, 0]), "lower must.*broadcast"),
        (lambda: LocalLevel("y", 1, 1, observed=Y, lower=pm.Normal("x")), "lower must be known"),
        (lambda: DLM("y", EYE, EYE, EYE + 1, 1, observed=np.ones((4, 2)), lower=1), "diagonal V"),
        (lambda: DLM("y", [1, 0, 0], EYE, 1, 1, observed=Y), r"F has shape \(3,\).*\(m, 2\)"),
        (lambda: DLM("y", [1, 0], [1, 1], 1, 1, observed=Y), "G has shape.*square"),
        (lambda: DLM("y", [1, 0], EYE, 1, np.ones(3), observed=Y), r"W has shape \(3,\).*length 2"),
        (lambda: DLM("y", [1, 0], EYE, 1, [[1, 1], [0, 1]], observed=Y), "W must be a symmetric"),
        (lambda: DLM("y", [1, 0], EYE, 1, [[1, 2], [2, 1]], observed=Y), "W must be positive semi"),
        (
            lambda: DLM("y", 1, 1, 1, 1, A=Y, observed=Y),
            r"A has shape \(8,\).*time_varying=\('A',\)",
        ),
        (
            lambda: DLM("y", 1, 1, 1, 1, A=Y[:5], time_varying="A", observed=Y),
            "A has 5 times.*has 8",
        ),
        (lambda: DLM("y", 1, 1, 1, 1, time_varying=["B"], observed=Y), "time_varying may name"),
        (lambda: DLM("y", EYE, EYE, 1, 1, observed=Y), r"observed has shape \(8,\).*\(..., T, 2\)"),
        (lambda: DLM("y", [1, 0], EYE, 1, 1, observed=Y), "diffuse start of state 'state_1'"),
        (
            lambda: DLM(
                "y", EYE, EYE, pm.LKJCholeskyCov("L", 2, 2, pm.HalfNormal.dist())[0], 1, steps=3
            ),
            "L @ L.T",
        ),
        (lambda: Structural("y", Level(1) + Trend(1, 1), 1, observed=Y), "component 'trend'"),
        (
            lambda: Structural("y", Level(1) + Regression(np.ones(8)), 1, observed=Y),
            "component 'regression'",
        ),
        (
            lambda: Structural("y", Level(1) + Seasonal(12, 1), 1, observed=Y),
            "component 'seasonal'",
        ),
        (lambda: Structural("y", Level(1) + Level(1), 1, observed=Y), "name 'level' is taken"),
        (lambda: Structural("y", [Level], 1, observed=Y), "components must be"),
        (lambda: Structural("y", AR(1.01, 1), 1, observed=Y), "'ar' has a stationary start"),
        (
            lambda: Structural("y", Regression(Y[:5]), 1, observed=Y),
            "X of 'regression' has 5 times",
        ),
        (
            lambda: Structural("y", Regression(np.where(Y == 8, np.nan, Y)), 1, observed=Y),
            "missing at time 4",
        ),
        (
            lambda: Structural(
                "y", Regression(pd.Series([1, 2])), 1, observed=dated("2020", "2021")
            ),
            "shares no times",
        ),
        (lambda: Seasonal(52.18, 1), "period must be a whole number.*Fourier"),
        (lambda: Fourier(12, 7, 1), "harmonics can be at most half the period, 6"),
        (lambda: Trend(1, -1), "Trend 'trend': W_slope is a variance"),
        (lambda: Seasonal(100_000, 1), "the limit is 500"),
        (lambda: Structural("y", Seasonal(400, 1), 1, steps=10_000), "the limit is 4 GB"),
        (lambda: dlm.InverseWishart("V", 0.5, EYE), "nu must be greater than 1"),
        (lambda: dlm.InverseWishart("V", 5, np.ones((2, 2))), "scale must be positive definite"),
    ],
)
def test_bad_input_is_named(build, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.glue
def test_a_regressor_left_at_its_old_length_is_caught():
    with pm.Model() as model:
        Structural("y", Regression(pm.Data("X", Y)), 1, observed=pm.Data("data", Y))
        pm.set_data({"data": np.ones(20)})
    with pytest.raises(ValueError, match="length of the data"):
        Tracer()(model.logp())


@pytest.mark.glue
def test_a_shape_beside_data_is_compared_with_theirs():
    with pm.Model():
        LocalLevel("a", 1, 1, observed=Y, shape=len(Y))
        assert LocalLevel("b", 1, 1, observed=[Y, Y], size=2).eval().shape == (2, len(Y))
        with pytest.warns(UserWarning, match=r"shape is \(5,\), but observed has shape \(8,\)"):
            LocalLevel("c", 1, 1, observed=Y, shape=(5,))
        with pytest.raises(ValueError, match=r"size is \(3,\), but observed"):
            LocalLevel("d", 1, 1, observed=[Y, Y], size=3)


@pytest.mark.glue
def test_an_unobserved_inverse_wishart_keeps_its_transform():
    with pm.Model() as model:
        dlm.InverseWishart("W", 4, EYE, observed=None)
    assert [x.shape for x in model.initial_point().values()] == [(3,)]
