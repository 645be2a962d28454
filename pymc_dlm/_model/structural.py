"""Stacking components into one system."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from .._kernels.system import System
from .anchors import with_anchors
from .arguments import Matrices, check_size, shape_of, timed, variance, varying_names, with_time
from .components import Component, Entries, Regression, Sum
from .tables.labels import Part


def _concatenate(pieces: Sequence[Any], what: str) -> Any:
    """Join along the last axis, broadcasting the others."""
    shapes = [shape_of(x)[:-1] for x in pieces]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The components' {what} have shapes that disagree: {shapes}.") from None
    if not any(isinstance(x, Variable) for x in pieces):
        return np.concatenate([np.broadcast_to(x, shape + x.shape[-1:]) for x in pieces], -1)
    tensors = [pt.as_tensor_variable(x) for x in pieces]
    if shape not in ((), (1,)) or len(set(shapes)) > 1:
        zeros = sum(pt.zeros_like(x[..., :1]) for x in tensors)
        tensors = [x + pt.specify_broadcastable(zeros, -1) for x in tensors]
    return pt.concatenate(tensors, -1)


def _stack(scalars: Sequence[Any], what: str) -> Any:
    return _concatenate(
        [(x if isinstance(x, Variable) else np.asarray(x, float))[..., None] for x in scalars], what
    )


def _matrix(entries: Entries, p: int, what: str) -> Any:
    """(..., p, p), with the constant entries kept out of the graph."""
    base = np.zeros((p, p))
    rest = {}
    for place, value in entries.items():
        if isinstance(value, Variable) or np.ndim(value):
            rest[place] = value
        else:
            base[place] = value
    if not rest:
        return base
    values, (rows, columns) = _stack(list(rest.values()), what), np.transpose(list(rest))
    if isinstance(values, Variable):
        shape = [size or values.shape[i] for i, size in enumerate(values.type.shape[:-1])]
        return pt.broadcast_to(base, [*shape, p, p])[..., rows, columns].set(values)
    base = np.tile(base, (*values.shape[:-1], 1, 1))
    base[..., rows, columns] = values
    return base


def as_components(components: Any) -> tuple[Component, ...]:
    items = components if isinstance(components, list | tuple) else [components]
    if not items or not all(isinstance(item, Component | Sum) for item in items):
        raise TypeError(
            f"components must be components added with +, such as Level(W) + Seasonal(12, W); "
            f"got {components!r}."
        )
    flat = sum(items, Sum([])).components
    for name, count in Counter(["fitted", *(c.name for c in flat)]).items():
        if count > 1:
            raise ValueError(f"The component name {name!r} is taken. Pass another with name=.")
    return flat


def structural_matrices(
    components: Sequence[Component], V: Any, A: Any, time_varying: Any, index: pd.Index | None
) -> Matrices:
    """The arguments of `Structural`, checked. `index` has the data's times, if they are known."""
    varying = varying_names(time_varying, "VA")
    p = sum(len(c._block.states) for c in components)
    if not p:
        raise ValueError(
            "The components have no states. Add one, such as Level(W), or a regressor."
        )
    check_size(1, 1, p)
    repeats = Counter(state for c in components for state in c._block.states)
    G: Entries = {}
    W: Entries = {}
    C0: Entries = {}
    states: list[str] = []
    rows, parts = [], []
    for component in components:
        block, first = component._block, len(states)
        if not block.states:
            parts.append(Part(component.name, slice(first, first), ()))
            continue
        cov = component._start[1]
        cells: Any = np.ndindex(shape_of(cov)[-2:])
        if not isinstance(cov, Variable):
            cells = map(tuple, np.argwhere(cov.reshape(-1, *cov.shape[-2:]).any(0)))
        own_C0 = {(i, j): cov[..., i, j] for i, j in cells}
        for total, own in ((G, block.G), (W, block.W), (C0, own_C0)):
            total.update({(first + i, first + j): x for (i, j), x in own.items()})
        states += [s if repeats[s] == 1 else f"{component.name}_{s}" for s in block.states]
        columns = None
        if isinstance(component, Regression):
            rows.append(component._aligned(index))
            columns = component._columns
        else:
            rows.append(_stack(block.F, "coefficients")[..., None, :])
        parts.append(Part(component.name, slice(first, len(states)), columns))
    known = {place: np.nan if isinstance(x, Variable) else x for place, x in G.items()}
    system = System(
        _concatenate(rows, "regressors")[..., None, :],
        with_time(_matrix(G, p, "parameters"), 2, False),
        with_time(variance(timed(V, "V", varying), "V")[..., None, None], 2, "V" in varying),
        with_time(_matrix(W, p, "variances"), 2, False),
        _concatenate([c._start[0] for c in components if c._block.states], "m0"),
        _matrix(C0, p, "C0"),
        with_time(timed(A, "A", varying)[..., None], 1, "A" in varying),
        np.zeros((1, p)),
        with_anchors(
            np.concatenate([c._start[2] for c in components]), _matrix(known, p, "parameters")
        ),
    )
    entries = np.array([place for place, x in G.items() if isinstance(x, Variable)], np.int64)
    return Matrices(system, entries.reshape(-1, 2), tuple(states), tuple(parts), varying)
