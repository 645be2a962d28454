"""The jobs that are left to PyTensor: rewrites, shape inference, and running what a tape cannot.

PyMC never computes a density as it is written. PyTensor first rewrites it into a form that does
not overflow, such as −softplus(−x) for log(sigmoid(x)). A tape must agree with PyMC far out in the
tails too, so it is traced from the rewritten graph.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import optdb
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.vm import VMLinker
from pytensor.tensor.rewriting.shape import ShapeFeature

from .operations import MOVERS, PASS_THROUGH, SHAPE_OPS, op_name

_ADDITIVE = {"Add", "Sub", "TrueDiv", "Reciprocal", "Sum"}
# No stabilising rewrite starts from these Ops.
_PLAIN = {
    *MOVERS,
    *PASS_THROUGH,
    *SHAPE_OPS,
    *_ADDITIVE,
    *("Alloc", "AllocDiag", "Eye", "ARange", "Join", "MakeVector", "Dot"),
    *("BlockDiagonal", "KroneckerProduct", "Repeat"),
    *("Mul", "Neg", "Sqr", "Sqrt", "Pow", "Abs", "Cos", "Sin", "Cast", "Second", "Identity"),
    *("Switch", "Clip", "LT", "LE", "GT", "GE", "EQ", "NEQ", "Nonzero", "Unmask"),
}
# Nor does one start from an exponential that meets no sum or ratio.
_PLAIN_WITH_EXP = (_PLAIN - _ADDITIVE) | {"Exp"}
# PyTensor runs its rewrites in order of position. Those after this one serve a backend.
_LAST_POSITION = 2.01


def _rewrites(*extra: str) -> RewriteDatabaseQuery:
    """PyMC's rewrites, up to where they begin to serve a backend, and any others by name."""
    return RewriteDatabaseQuery(
        include=["fast_run", *extra],
        exclude=["BlasOpt", "inplace", "cxx_only"],
        position_cutoff=_LAST_POSITION,
    )


def _without_compiler() -> AbstractContextManager[None]:
    """Rewrites fold constants, which for an Op with an inner graph would start a C compiler."""
    return pytensor.config.change_flags(cxx="")


def is_plain(nodes: Iterable[Apply]) -> bool:
    """Whether a graph of these nodes is as accurate as its rewritten form, which is slow to get."""
    names = {op_name(node.op) for node in nodes}
    return names <= _PLAIN or names <= _PLAIN_WITH_EXP


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """Copies of graphs, rewritten as PyMC would compile them. They keep their inputs."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    with _without_compiler():
        optdb.query(_rewrites()).rewrite(graph)
    return list(graph.outputs)


def python_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable], **options: Any
) -> Callable[..., list[np.ndarray]]:
    """A `pytensor.function` with PyMC's rewrites. It runs on NumPy, so it builds quickly."""
    linker = VMLinker(use_cloop=False, c_thunks=False)
    mode = Mode(linker, _rewrites("local_check_parameter_to_ninf_switch"))
    options |= {"on_unused_input": "ignore", "accept_inplace": True, "allow_input_downcast": True}
    with _without_compiler():
        return pytensor.function(list(inputs), list(outputs), mode=mode, **options)


def replaced(graph: Variable, changes: dict[Variable, Variable]) -> Variable:
    """A graph with some variables replaced. What does not depend on them is kept, not copied.

    PyTensor 2's `graph_replace` fails where one of the old variables depends on another.
    """
    new = dict(changes)
    for node in toposort([graph], blockers=list(changes)):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            for old_output, new_output in zip(node.outputs, copy.outputs, strict=True):
                new.setdefault(old_output, new_output)
    return new.get(graph, graph)


def _detached(node: Apply) -> Apply:
    """A copy of a node, with placeholders for the inputs that are not constants."""
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    return node.clone_with_new_inputs(inputs)


@lru_cache(maxsize=256)
def lowered(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of a graph of tensor Ops that does what an xtensor node does."""
    copy = _detached(node)
    inputs = list(copy.inputs)
    outputs = rewrite_graph(copy.outputs, include=("lower_xtensor",), clone=False)
    return inputs, outputs


def shape_graphs(variables: Sequence[Variable]) -> list[Variable]:
    """The variables' shapes, in terms of their inputs as far as PyTensor can tell."""
    graph = FunctionGraph(
        outputs=[x.shape for x in variables],
        features=[ShapeFeature()],
        copy_inputs=False,
    )
    return list(rewrite_graph(graph).outputs)


@lru_cache(maxsize=256)
def has_fixed_shapes(node: Apply, varying: tuple[bool, ...]) -> bool:
    """Whether the outputs keep their shapes when the values of the `varying` inputs change."""
    copy = _detached(node)
    shapes = shape_graphs(copy.outputs)
    needed_by_value = set(shapes)
    for variable in ancestors(shapes):
        if variable.owner and op_name(variable.owner.op) not in SHAPE_OPS:
            needed_by_value.update(variable.owner.inputs)
    moving = [x for x, varies in zip(copy.inputs, varying, strict=True) if varies]
    return needed_by_value.isdisjoint(moving)
