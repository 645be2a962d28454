"""Refusing Gaussian series that are constant, or that the model fits exactly in any other way."""

import numpy as np

from .existence.exact_fits import check_exact_fit
from .existence.probes import coordinates_by_series
from .machine import Machine


def check_constant_series(machine: Machine) -> None:
    """The registers must hold the example point, and are left as they were."""
    problem = machine.problem
    with np.errstate(all="ignore"):
        for series, coordinates in coordinates_by_series(problem).items():
            if series.dlm not in problem.scope.signals:
                check_exact_fit(machine, series, coordinates)
    machine.tape.callbacks.raise_pending()
