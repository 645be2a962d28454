"""How a DLM prints: as its components and its unknowns, and not as the graph of its matrices.

PyMC has no hook for the arguments that it prints, so its function is wrapped for our variables.
"""

from functools import partial
from typing import Any

from pymc import printing
from pytensor.graph.traversal import ancestors

from .._graph.tracer import is_random
from .observations.signal import RecordedRV
from .variable import SeriesRV

_str_for_dist = printing.str_for_dist


def _str_for_any(
    dist: Any, formatting: str = "plain", include_params: bool = True, *rest: Any, **options: Any
) -> str:
    op = dist.owner.op
    if isinstance(op, RecordedRV):
        own = dist.owner.inputs[0].owner.clone().outputs[dist.owner.inputs[0].index]
        own.name = dist.name
        return _str_for_dist(own, formatting, include_params, *rest, **options)
    if not (include_params and isinstance(op, SeriesRV)):
        return _str_for_dist(dist, formatting, include_params, *rest, **options)
    inputs = op.dist_params(dist.owner)
    named = [x for x in ancestors(inputs) if x.name and is_random(x)]
    names = [x.name for x in ancestors(inputs[::-1], blockers=named) if x in named]
    words = ", ".join(filter(None, [op.labels.summary, *names]))
    head = _str_for_dist(dist, formatting, False, **options)
    if "latex" not in formatting:
        return f"{head}({words})"
    escaped = words.replace("_", r"\_")
    return rf"{head[:-1]}(\text{{{escaped}}})$"


printing.str_for_dist = _str_for_any


def with_printing(variable: Any) -> Any:
    variable.str_repr = partial(_str_for_any, variable)
    variable._repr_latex_ = partial(_str_for_any, variable, "latex")
    return variable
