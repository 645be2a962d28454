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
from pytensor.tensor import TensorVariable

from .._graph.tracer import is_random
from .observations.family.variable import FamilyRV
from .variable import SeriesRV


def _arguments_to_print(variable: TensorVariable) -> str:
    """A DLM's components, and the named random variables on which it depends directly."""
    op = variable.owner.op
    inputs = op.dist_params(variable.owner)
    named = [x for x in ancestors(inputs) if x.name and is_random(x)]
    # `ancestors` begins with the last graph, so reversing gives the order of the arguments.
    names = [x.name for x in ancestors(inputs[::-1], blockers=named) if x in named]
    if op.labels.summary:
        names.insert(0, op.labels.summary)
    return ", ".join(names)


def _str_for_any(
    dist: TensorVariable,
    formatting: str = "plain",
    include_params: bool = True,
    *rest: Any,
    **options: Any,
) -> str:
    """PyMC's `str_for_dist`, with its arguments, but for our variables too."""
    op = dist.owner.op
    if isinstance(op, FamilyRV):
        # A family's observations print as the PyMC distribution that they have.
        plain = op.dist(dist.owner.inputs)
        plain.name = dist.name
        return str_for_dist(plain, formatting, include_params, *rest, **options)
    if not (include_params and isinstance(op, SeriesRV)):
        return str_for_dist(dist, formatting, include_params, *rest, **options)

    head = str_for_dist(dist, formatting, include_params=False, **options)
    arguments = _arguments_to_print(dist)
    if "latex" not in formatting:
        return f"{head}({arguments})"
    escaped = arguments.replace("_", r"\_")
    return rf"{head.removesuffix('$')}(\text{{{escaped}}})$"


# PyMC stores this function in every variable. Under PyMC's own name it pickles as a reference to
# PyMC, so other models still load without this package.
@wraps(str_for_dist)
def _wrapper(dist: TensorVariable, *arguments: Any, **options: Any) -> str:
    return _str_for_any(dist, *arguments, **options)


def _wrap_pymc() -> None:
    """Put the wrapper in each of PyMC's modules that still has the original function."""
    for module in (printing, distribution, pm):
        if vars(module).get("str_for_dist") is str_for_dist:
            vars(module)["str_for_dist"] = _wrapper


def _str_for_model(model: pm.Model, *arguments: Any, **options: Any) -> str:
    # The model may have been unpickled in a process that has built no DLM.
    _wrap_pymc()
    return printing.str_for_model(model, *arguments, **options)


def with_printing(variable: TensorVariable) -> TensorVariable:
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
