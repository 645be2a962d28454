"""Keeping a fit's signal or path in PyMC 5's posterior predictive draws, when data have gaps.

PyMC 5 draws again from the prior whatever depends on `pm.Data` that have changed since the fit.
It takes NaN for a change, and has no hook for that test, so its function is wrapped. Only data
that a DLM reads are treated differently. PyMC 6 keeps a fit's draws by itself.
"""

from collections.abc import Mapping, Sequence
from functools import cache, wraps
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling import forward
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._graph.tracer import is_shared
from .._kernels.runtime.jit import Array
from .tables.masks import Unmask, fill_gaps


def _data_in(graphs: Sequence[Variable]) -> list[Variable]:
    """The `pm.Data` that DLMs read."""
    # A DLM reads all its data through this Op.
    nodes = [x.owner for x in ancestors(graphs) if x.owner and isinstance(x.owner.op, Unmask)]
    return [node.inputs[0] for node in nodes if is_shared(node.inputs[0])]


def _unchanged(outputs: Sequence[Variable], stored: Mapping[str, Array]) -> set[str]:
    """The names of the data that DLMs read, and that are as the fit stored them."""
    names = set()
    for data in _data_in(outputs):
        if data.name in stored:
            now = fill_gaps(data.get_value(borrow=True), "float64")
            if np.array_equal(stored[data.name], now, equal_nan=True):
                names.add(data.name)
    return names


@cache
def _wrap_once() -> None:
    """Wrap the function in which PyMC 5 decides what to draw again."""
    original = forward.compile_forward_sampling_function

    @wraps(original)
    def wrapper(outputs: Sequence[Variable], *arguments: Any, **options: Any) -> object:
        stored = options.get("constant_data") or {}
        names = _unchanged(outputs, stored)
        if names:
            # A name that is listed with the coordinates is taken as unchanged, with no test.
            options["constant_data"] = {k: x for k, x in stored.items() if k not in names}
            options["constant_coords"] = names.union(options.get("constant_coords") or ())
        return original(outputs, *arguments, **options)

    forward.compile_forward_sampling_function = wrapper


def compare_gaps_as_equal(inputs: Sequence[Variable]) -> None:
    """Make PyMC 5 take NaN as equal to NaN in the `pm.Data` among a DLM's inputs.

    PyMC is left alone until some DLM needs this.
    """
    if pm.__version__.startswith("5.") and _data_in(inputs):
        _wrap_once()
