"""Programs written for release d6dcb3c still run, and fits saved by it still open."""

import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm._compat import group_of
from tests.release.models import FUTURES, MODELS
from tests.release.record import FOLDER, parameters_of, public_callables

SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_still_binds(name):
    then, now = SIGNATURES[name], parameters_of(dict(public_callables())[name])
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


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_opens_in_every_function(name):
    idata, future = az.from_netcdf(FOLDER / f"{name}.nc"), FUTURES.get(name)
    posterior = group_of(idata, "posterior")
    with pm.Model() as model:
        MODELS[name]()
        assert {x.name for x in model.free_RVs} == set(posterior.data_vars)
        for variable, dims in model.named_vars_to_dims.items():
            assert variable not in posterior or posterior[variable].dims[2:] == dims
        then = group_of(idata, "log_likelihood").load()
        xr.testing.assert_allclose(group_of(dlm.log_likelihood(idata), "log_likelihood"), then)
        states = dlm.sample_states(idata)
        if states.name in posterior:
            np.testing.assert_array_equal(states, posterior[states.name])
        for result in (states, dlm.decompose(idata)["fitted"], dlm.residuals(idata)[..., -1]):
            assert result.shape[:2] == (2, 5)
            assert np.isfinite(result).any()
        assert np.isfinite(dlm.forecast(idata, 3, future=future)["observations"]).all()
        for plot in (dlm.plot_states, dlm.plot_components, dlm.plot_residuals):
            assert np.ravel(plot(idata))[0].has_data()
        assert np.ravel(dlm.plot_forecast(idata, 3, future=future))[0].has_data()
    plt.close("all")
