"""Programs written for a release still run, and fits saved by it still open."""

import json
import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_dlm as dlm
from pymc_dlm._compat import group_of
from tests.release import models_652cb27, models_d6dcb3c
from tests.release.record import FOLDER, parameters_of, public_callables, seeded_forecast

SIGNATURES = {
    (release, name): parameters
    for release in ("d6dcb3c", "652cb27")
    for name, parameters in json.loads((FOLDER / release / "signatures.json").read_text()).items()
}
FORECASTS = json.loads((FOLDER / "652cb27" / "forecasts.json").read_text())


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_every_released_call_still_binds(release, name):
    then, now = SIGNATURES[release, name], parameters_of(dict(public_callables())[name])
    by_position = [x[0] for x in then if x[1].startswith("POSITIONAL")]
    assert [x[0] for x in now if x[1].startswith("POSITIONAL")][: len(by_position)] == by_position
    defaults = {x[0]: x[2] for x in now}
    for parameter, kind, default in then:
        if kind.startswith("VAR"):
            assert kind in [x[1] for x in now]
        else:
            assert parameter in defaults
            assert default in (None, defaults[parameter])
    added = [x for x in now if x[0] not in [y[0] for y in then] and not x[1].startswith("VAR")]
    assert all(default is not None for *_, default in added)


def assert_opens(idata, future=None):
    """In the model on the context stack."""
    posterior = group_of(idata, "posterior")
    then = group_of(idata, "log_likelihood").load()
    xr.testing.assert_allclose(group_of(dlm.log_likelihood(idata), "log_likelihood"), then)
    states = dlm.sample_states(idata)
    if states.name in posterior:
        assert_array_equal(states, posterior[states.name])
    for result in (states, dlm.decompose(idata)["fitted"], dlm.residuals(idata)[..., -1]):
        assert result.shape[:2] == (2, 5)
        assert np.isfinite(result).any()
    assert np.isfinite(dlm.forecast(idata, 3, future=future)["observations"]).all()


def assert_plots(idata, future=None):
    for plot in (dlm.plot_states, dlm.plot_components, dlm.plot_residuals):
        assert np.ravel(plot(idata))[0].has_data()
    assert np.ravel(dlm.plot_forecast(idata, 3, future=future))[0].has_data()
    plt.close("all")


def assert_same_variables(model, posterior):
    assert {x.name for x in model.free_RVs} == set(posterior.data_vars)
    for variable, dims in model.named_vars_to_dims.items():
        assert variable not in posterior or posterior[variable].dims[2:] == dims


@pytest.mark.glue
@pytest.mark.parametrize("name", models_d6dcb3c.MODELS)
def test_a_fit_of_d6dcb3c_opens_in_every_function(name):
    idata = az.from_netcdf(FOLDER / "d6dcb3c" / f"{name}.nc")
    future = models_d6dcb3c.FUTURES.get(name)
    with pm.Model() as model:
        models_d6dcb3c.MODELS[name]()
        assert_same_variables(model, group_of(idata, "posterior"))
        assert_opens(idata, future)
        assert_plots(idata, future)


@pytest.mark.glue
@pytest.mark.parametrize("name", models_652cb27.MODELS)
def test_a_fit_of_652cb27_opens_and_gives_the_same_forecast(name):
    idata = az.from_netcdf(FOLDER / "652cb27" / f"{name}.nc")
    with models_652cb27.MODELS[name]() as model:
        if not name.startswith("auto"):
            assert_same_variables(model, group_of(idata, "posterior"))
        assert_opens(idata)
        if name == "auto_counts":
            assert_plots(idata)
    for fit in (idata, group_of(idata, "posterior")):
        assert_allclose(seeded_forecast(fit, model), FORECASTS[name], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("module", "kind", "field"),
    [
        ("pymc_dlm._runs.many", dlm.ManyFits, "posterior"),
        ("pymc_dlm._workflows.many", dlm.ManyFits, "posterior"),
        ("pymc_dlm._workflows.many_forecasts", dlm.ManyForecasts, "table"),
    ],
)
def test_a_result_that_a_release_pickled_still_loads(module, kind, field):
    then = object.__new__(kind)
    vars(then).update({field: [1.5], "failed": {"a": "why"}})
    # This protocol names a class in a line of plain text.
    stored = pickle.dumps(then, protocol=2).replace(kind.__module__.encode(), module.encode())
    assert module.encode() + b"\n" in stored
    assert pickle.loads(stored) == kind([1.5], {"a": "why"})
