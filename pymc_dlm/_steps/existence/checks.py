"""The checks that a step makes of its data before a chain starts."""

import numpy as np

from ..running.machine import Machine
from .exact_fits import check_exact_fit
from .probes import coordinates_by_series


def check_posterior_exists(machine: Machine) -> None:
    """The registers must hold the example point, and are left as they were."""
    problem = machine.problem
    coordinates = coordinates_by_series(problem)
    with np.errstate(all="ignore"):
        for series in problem.series:
            if problem.is_gaussian(series):
                check_exact_fit(machine, series, coordinates[series])
        for kind in problem.kinds:
            kind.check_posterior_exists(machine)
    machine.tape.callbacks.raise_pending()
