"""Writes one release's folder: `python tests/release/record.py COMMIT`.

Run it with that release on the path. It fits the models of `models_COMMIT.py`.
"""

import importlib
import inspect
import json
import sys
from pathlib import Path

import pymc as pm

import pymc_dlm as dlm

FOLDER = Path(__file__).parent


def public_callables():
    for module in (dlm, dlm.datasets, dlm.families):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
                yield name, item
            if hasattr(item, "dist"):
                yield f"{name}.dist", item.dist


def parameters_of(item):
    """[name, kind, default] for each parameter. A step's `__new__` is PyMC's, and takes all."""
    is_step = isinstance(item, type) and issubclass(item, dlm.Step)
    parameters = inspect.signature(item.__init__ if is_step else item).parameters.values()
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default).split(".")[-1]]
        for x in parameters
        if x.name != "self"
    ]


def seeded_forecast(idata, model):
    """The part of a forecast that our kernels draw. A family's own draws are NumPy's."""
    ahead = dlm.forecast(idata, 3, model=model, random_seed=0)
    return ahead.get("signal", ahead["observations"]).values


def main(release):
    folder, forecasts = FOLDER / release, {}
    lines = [f"{json.dumps(k)}: {json.dumps(parameters_of(x))}" for k, x in public_callables()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, build in importlib.import_module(f"models_{release}").MODELS.items():
        with build() as model:
            idata = pm.sample(5, tune=50, chains=2, cores=1, step=dlm.Auto(), random_seed=0)
            dlm.log_likelihood(idata).to_netcdf(folder / f"{name}.nc")
        forecasts[name] = seeded_forecast(idata, model).tolist()
    lines = [f"{json.dumps(k)}: {json.dumps(x)}" for k, x in forecasts.items()]
    (folder / "forecasts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
