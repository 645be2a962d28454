"""The modules in which earlier releases had their results, so that pickles of those still load."""

import sys
from types import ModuleType

from .many.fits import ManyFits
from .many.forecasts import ManyForecasts

# A package comes before its modules.
_FORMER_MODULES: dict[str, list[type]] = {
    "pymc_dlm._runs": [],
    "pymc_dlm._runs.many": [ManyFits],
    "pymc_dlm._workflows.many": [ManyFits],
    "pymc_dlm._workflows.many_forecasts": [ManyForecasts],
}


def register_former_names() -> None:
    for name, classes in _FORMER_MODULES.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        for result in classes:
            setattr(module, result.__name__, result)
