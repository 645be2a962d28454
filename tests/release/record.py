"""Writes this folder's files. Run it with the release that they are to hold on the path."""

import inspect
import json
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


def main():
    from models import MODELS

    lines = [f"{json.dumps(k)}: {json.dumps(parameters_of(x))}" for k, x in public_callables()]
    (FOLDER / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, declare in MODELS.items():
        with pm.Model():
            declare()
            idata = pm.sample(5, tune=50, chains=2, cores=1, step=dlm.Auto(), random_seed=0)
            dlm.log_likelihood(idata).to_netcdf(FOLDER / f"{name}.nc")


if __name__ == "__main__":
    main()
