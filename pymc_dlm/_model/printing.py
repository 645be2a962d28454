"""How a DLM prints: as its components and its unknowns, and not as the graph of its matrices.

PyMC has no hook for the arguments that it prints, and it makes copies of a model without us. So
its `str_for_dist` is wrapped when the first DLM is built. The wrapper acts on our variables alone.
"""

from functools import partial, wraps
from typing import Any

import pymc as pm
from pymc import printing
from pymc.distributions import distribution
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors

from .._graph.tracer import is_random
from .observations.recorded import RecordedRV
from .variable import SeriesRV


def _str_for_any(
    dist: Any, formatting: str = "plain", include_params: bool = True, *rest: Any, **options: Any
) -> str:
    op = dist.owner.op
    if isinstance(op, RecordedRV):
        own = op.dist(dist.owner.inputs)
        own.name = dist.name
        return str_for_dist(own, formatting, include_params, *rest, **options)
    if not (include_params and isinstance(op, SeriesRV)):
        return str_for_dist(dist, formatting, include_params, *rest, **options)
    inputs = op.dist_params(dist.owner)
    named = [x for x in ancestors(inputs) if x.name and is_random(x)]
    names = [x.name for x in ancestors(inputs[::-1], blockers=named) if x in named]
    words = ", ".join(filter(None, [op.labels.summary, *names]))
    head = str_for_dist(dist, formatting, False, **options)
    if "latex" not in formatting:
        return f"{head}({words})"
    escaped = words.replace("_", r"\_")
    return rf"{head[:-1]}(\text{{{escaped}}})$"


# PyMC stores this function in every variable. Under PyMC's own name it pickles as a reference to
# PyMC, so other models still load without this package.
@wraps(str_for_dist)
def _wrapper(dist: Any, *arguments: Any, **options: Any) -> str:
    return _str_for_any(dist, *arguments, **options)


def _wrap_pymc() -> None:
    for module in (printing, distribution, pm):
        if vars(module).get("str_for_dist") is str_for_dist:
            vars(module)["str_for_dist"] = _wrapper


def _str_for_model(model: pm.Model, *arguments: Any, **options: Any) -> str:
    # The model may have been unpickled in a process that has built no DLM.
    _wrap_pymc()
    return printing.str_for_model(model, *arguments, **options)


def with_printing(variable: Any) -> Any:
    """Make a variable of the current model print readably, alone and as part of the model."""
    _wrap_pymc()
    model = pm.modelcontext(None)
    while model is not None:
        model.str_repr = partial(_str_for_model, model)
        model._repr_latex_ = partial(_str_for_model, model, "latex")
        model = model.parent
    variable.str_repr = partial(_str_for_any, variable)
    variable._repr_latex_ = partial(_str_for_any, variable, "latex")
    return variable
