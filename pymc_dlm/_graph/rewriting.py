"""What is left to PyTensor: its rewrites, its shape inference, and running what the tape cannot."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import pytensor
from pytensor.compile import optdb
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.vm import VMLinker
from pytensor.tensor.rewriting.shape import ShapeFeature

from .operations import MOVERS, PASS_THROUGH, op_name

# No stabilising rewrite starts from these Ops, or from an exponential that meets no sum or ratio.
_ADDITIVE = {"Add", "Sub", "TrueDiv", "Reciprocal", "Sum"}
_PLAIN = {
    *MOVERS,
    *PASS_THROUGH,
    *_ADDITIVE,
    *("Shape", "Shape_i", "Alloc", "AllocDiag", "Eye", "ARange", "Join", "MakeVector", "Dot"),
    *("Mul", "Neg", "Sqr", "Sqrt", "Pow", "Abs", "Cos", "Sin", "Cast", "Second", "Identity"),
    *("Switch", "Clip", "LT", "LE", "GT", "GE", "EQ", "NEQ", "Nonzero", "Unmask"),
}


def _rewrites(*extra: str) -> RewriteDatabaseQuery:
    """PyMC's rewrites, up to where they begin to serve a backend."""
    return RewriteDatabaseQuery(
        include=["fast_run", *extra],
        exclude=["BlasOpt", "inplace", "cxx_only"],
        position_cutoff=2.01,
    )


def is_plain(nodes: Iterable[Any]) -> bool:
    """Whether a graph of these nodes is as accurate as its rewritten form."""
    names = {op_name(node.op) for node in nodes}
    return names <= _PLAIN or names <= (_PLAIN - _ADDITIVE) | {"Exp"}


def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """Copies of graphs as PyMC would compile them: log(sigmoid(x)) as −softplus(−x), and so on."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    optdb.query(_rewrites()).rewrite(graph)
    return list(graph.outputs)


def python_function(
    inputs: Sequence[Any], outputs: Sequence[Any], **options: Any
) -> Callable[..., list[Any]]:
    """PyTensor's own function, with PyMC's rewrites. It runs on NumPy, so it builds quickly."""
    rewrites = _rewrites("local_check_parameter_to_ninf_switch")
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), rewrites)
    options |= {"on_unused_input": "ignore", "accept_inplace": True, "allow_input_downcast": True}
    return pytensor.function(list(inputs), list(outputs), mode=mode, **options)


def replaced(graph: Variable, changes: dict[Variable, Variable]) -> Variable:
    """A graph in other variables. What does not depend on the old ones is kept, not copied.

    PyTensor 2's `graph_replace` fails where one of the old variables depends on another.
    """
    new = dict(changes)
    for node in toposort([graph], blockers=list(changes)):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            for old_output, new_output in zip(node.outputs, copy.outputs, strict=True):
                new.setdefault(old_output, new_output)
    return new.get(graph, graph)


def detached(node: Any) -> Any:
    """A copy of a node, with placeholders for the inputs that are not constants."""
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    return node.clone_with_new_inputs(inputs)


@lru_cache(256)
def lowered(node: Any) -> tuple[list[Any], list[Any]]:
    """The inputs and outputs of a graph of tensor Ops that does what an xtensor node does."""
    copy = detached(node)
    inputs = list(copy.inputs)
    return inputs, rewrite_graph(copy.outputs, include=("lower_xtensor",), clone=False)


def shape_graphs(variables: Sequence[Any]) -> list[Any]:
    """The variables' shapes, in terms of their inputs as far as PyTensor can tell."""
    graph = FunctionGraph(
        outputs=[x.shape for x in variables],
        features=[ShapeFeature()],
        copy_inputs=False,
    )
    return list(rewrite_graph(graph).outputs)


@lru_cache(256)
def has_fixed_shapes(node: Any, varying: tuple[bool, ...]) -> bool:
    """Whether the outputs keep their shapes when the values of the `varying` inputs change."""
    copy = detached(node)
    shapes = shape_graphs(copy.outputs)
    moving = {x for x, varies in zip(copy.inputs, varying, strict=True) if varies}
    nodes = [x.owner for x in ancestors(shapes) if x.owner]
    readers = [x for x in nodes if op_name(x.op) not in ("Shape", "Shape_i")]
    return moving.isdisjoint([*shapes, *(x for reader in readers for x in reader.inputs)])
