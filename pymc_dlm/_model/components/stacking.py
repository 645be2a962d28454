"""Stacking components into one system."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from ..._kernels.kalman.system import System
from ..anchors import with_anchors
from ..arguments import (
    Matrices,
    check_size,
    count_regressors,
    timed,
    variance,
    varying_names,
    with_time,
)
from ..defaults import Omitted, refuse_varying
from .base import Component, Setting, Sum
from .entries import Entries, concatenate, matrix_of, stack_scalars, with_blocks

ComponentsLike: TypeAlias = Component | Sum | Sequence[Component | Sum]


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


def _with_defaults(W: Entries, setting: Setting) -> Entries:
    omitted = dict.fromkeys(x for x in W.values() if isinstance(x, Omitted))
    priors = {x: setting.defaults.fill(x) for x in omitted}
    return {place: priors[x] if isinstance(x, Omitted) else x for place, x in W.items()}


def structural_matrices(
    components: Sequence[Component], V: Any, A: Any, time_varying: Any, setting: Setting
) -> Matrices:
    """The arguments of `Structural`, checked."""
    varying = varying_names(time_varying, "VA")
    refuse_varying(varying, V=isinstance(V, Omitted))
    V = setting.defaults.fill(V)
    components = [component._placed(setting) for component in components]
    p = sum(len(c._share.states) for c in components)
    if not p:
        raise ValueError(
            "The components have no states. Add one, such as Level(W), or a regressor."
        )
    edges = np.cumsum([0, *(len(c._share.states) for c in components)]).tolist()
    parts = [c._part(slice(*at)) for c, at in zip(components, pairwise(edges), strict=True)]
    check_size(setting.length or 1, 1, p, count_regressors(parts))
    for component in components:
        component._adapt_to([other for other in components if other is not component], setting)
    repeats = Counter(state for c in components for state in c._share.states)
    G: Entries = {}
    W: Entries = {}
    states: list[str] = []
    rows, W_blocks, C0_blocks, drifts = [], [], [], []
    for component, part in zip(components, parts, strict=True):
        share, first = component._share, part.states.start
        if not share.states:
            continue
        is_sparse = isinstance(share.W, dict)
        noise = _with_defaults(share.W, setting) if is_sparse else {}
        for total, own in ((G, share.G), (W, noise)):
            total.update({(first + i, first + j): x for (i, j), x in own.items()})
        W_blocks += [] if is_sparse else [(part.states, share.W)]
        C0_blocks.append((part.states, component._start[1]))
        drifts.append(stack_scalars(share.c, "drifts") if share.c else np.zeros(len(share.states)))
        states += [s if repeats[s] == 1 else f"{component.name}_{s}" for s in share.states]
        rows.append(component._rows(setting.times))
    known = {place: np.nan if isinstance(x, Variable) else x for place, x in G.items()}
    C0_blocks.sort(key=lambda block: isinstance(block[1], Variable))
    system = System(
        concatenate(rows, "regressors")[..., None, :],
        with_time(matrix_of(G, p, "parameters"), 2, False),
        with_time(variance(timed(V, "V", varying), "V")[..., None, None], 2, "V" in varying),
        with_time(with_blocks(matrix_of(W, p, "variances"), W_blocks, "variances"), 2, False),
        concatenate([c._start[0] for c in components if c._share.states], "m0"),
        with_blocks(np.zeros((p, p)), C0_blocks, "C0"),
        with_time(timed(A, "A", varying)[..., None], 1, "A" in varying),
        concatenate(drifts, "drifts")[..., None, :],
        with_anchors(
            np.concatenate([c._start[2] for c in components]), matrix_of(known, p, "parameters")
        ),
    )
    entries = np.array([place for place, x in G.items() if isinstance(x, Variable)], np.int64)
    return Matrices(system, entries.reshape(-1, 2), tuple(states), tuple(parts), varying)
