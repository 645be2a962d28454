"""Stacking components into one system."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from ..._kernels.kalman.system import System
from ..anchors import with_anchors
from ..arguments import Matrices, check_size, shape_of, timed, variance, varying_names, with_time
from ..tables.labels import Part
from .base import Component, Sum
from .entries import Entries, concatenate, matrix_of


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
    p = sum(len(c._share.states) for c in components)
    if not p:
        raise ValueError(
            "The components have no states. Add one, such as Level(W), or a regressor."
        )
    check_size(1, 1, p)
    repeats = Counter(state for c in components for state in c._share.states)
    G: Entries = {}
    W: Entries = {}
    C0: Entries = {}
    states: list[str] = []
    rows, parts = [], []
    for component in components:
        share, first = component._share, len(states)
        if not share.states:
            parts.append(Part(component.name, slice(first, first), ()))
            continue
        cov = component._start[1]
        cells: Any = np.ndindex(shape_of(cov)[-2:])
        if not isinstance(cov, Variable):
            cells = map(tuple, np.argwhere(cov.reshape(-1, *cov.shape[-2:]).any(0)))
        own_C0 = {(i, j): cov[..., i, j] for i, j in cells}
        for total, own in ((G, share.G), (W, share.W), (C0, own_C0)):
            total.update({(first + i, first + j): x for (i, j), x in own.items()})
        states += [s if repeats[s] == 1 else f"{component.name}_{s}" for s in share.states]
        rows.append(component._rows(index))
        parts.append(Part(component.name, slice(first, len(states)), component._columns))
    known = {place: np.nan if isinstance(x, Variable) else x for place, x in G.items()}
    system = System(
        concatenate(rows, "regressors")[..., None, :],
        with_time(matrix_of(G, p, "parameters"), 2, False),
        with_time(variance(timed(V, "V", varying), "V")[..., None, None], 2, "V" in varying),
        with_time(matrix_of(W, p, "variances"), 2, False),
        concatenate([c._start[0] for c in components if c._share.states], "m0"),
        matrix_of(C0, p, "C0"),
        with_time(timed(A, "A", varying)[..., None], 1, "A" in varying),
        np.zeros((1, p)),
        with_anchors(
            np.concatenate([c._start[2] for c in components]), matrix_of(known, p, "parameters")
        ),
    )
    entries = np.array([place for place, x in G.items() if isinstance(x, Variable)], np.int64)
    return Matrices(system, entries.reshape(-1, 2), tuple(states), tuple(parts), varying)
