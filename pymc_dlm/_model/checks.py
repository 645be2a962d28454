"""Checks that need the whole system together with the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.filtering import filtered
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.system import PROPER, STATIONARY_VARIANCE, System, is_diffuse
from .._kernels.runtime.jit import Array
from .arguments import Matrices, check_size, count_regressors, fits_into, shape_of
from .axes import MATRICES, core_ndim
from .ops import canonical
from .path import start_with_true_rank
from .tables.labels import Labels

_FAILURES = {
    filtered.BAD_V: "V is not a finite, positive semi-definite covariance",
    filtered.BAD_W: "W is not a finite, positive semi-definite covariance",
    filtered.BAD_C0: "C0 is not a finite, positive semi-definite covariance",
    filtered.NO_NOISE: "V, W and C0 leave an observation with no variance at all",
}


def _subject(labels: Labels, state: int) -> str:
    part = labels.part_of(state)
    name = labels.states[state]
    return f"state {name!r}" + (f" of the component {part!r}" if part not in (None, name) else "")


def _unidentified(labels: Labels, state: int) -> str:
    return (
        f"the data cannot identify the diffuse start of {_subject(labels, state)}: there are too "
        "few observations, or other states have the same effect. Remove the overlap, or give it "
        "a proper start with C0="
    )


def explain_failure(system: System, y: Array, labels: Labels) -> str | None:
    """Why the filter cannot run on one series whose start is settled, or None if it can."""
    out = filtered.empty_filtered(0, y.shape[1], len(system.start), 1)
    run_filter(system, y, out)
    status = out.info[filtered.STATUS]
    if status == filtered.UNIDENTIFIED:
        diffuse = np.flatnonzero(is_diffuse(system.start))
        return _unidentified(labels, diffuse[out.info[filtered.CULPRIT]])
    if status == filtered.FINE:
        return None
    return _FAILURES.get(
        status, "the likelihood overflows, or a matrix has NaN where y is observed"
    )


def batch_shape(matrices: Matrices, data: tuple[int, ...] = ()) -> tuple[int, ...]:
    """The batch axes of all arguments together with those of the data."""
    shape = data
    for name in MATRICES:
        own = shape_of(getattr(matrices.system, name))[: -core_ndim(name)]
        try:
            shape = np.broadcast_shapes(shape, own)
        except ValueError:
            raise ValueError(
                f"{name} has batch axes {own}, which do not match the series' {shape}."
            ) from None
    return shape


def check_against_shape(matrices: Matrices, batch: tuple[int, ...] | None, T: int) -> None:
    """Refuse time axes and batch axes that disagree with the data's, if those are known."""
    system = matrices.system
    check_size(T, matrices.m, len(system.start), count_regressors(matrices.parts))
    regressions = [part.name for part in matrices.parts if part.regressors]
    for name in (*matrices.time_varying, *("F" if regressions else "")):
        length = shape_of(getattr(system, name), T)[-core_ndim(name)]
        if length != T:
            subject = (
                f"X of {', '.join(map(repr, regressions))}" if name == "F" and regressions else name
            )
            raise ValueError(f"{subject} has {length} times, but the series has {T}.")
    if batch is None:
        return
    for name in MATRICES:
        own = shape_of(getattr(system, name))[: -core_ndim(name)]
        if not fits_into(own, batch):
            raise ValueError(
                f"{name} has batch axes {own}, but the data hold "
                f"{f'series of shape {batch}' if batch else 'one series'}. An argument that "
                "changes over time must be named in time_varying, which DLM and Structural take."
            )


def check_stationary(matrices: Matrices, labels: Labels) -> None:
    system = matrices.system
    stationary = system.start >= STATIONARY_VARIANCE
    if not stationary.any() or is_open(system.G):
        return
    G = Examples()(system.G)[..., 0, :, :][..., stationary, :]
    if G[..., ~stationary].any():
        raise ValueError("C0 asks for a stationary start, but G feeds those states from others.")
    if is_fixed(system.G):
        roots, vectors = np.linalg.eig(G[..., stationary])
        if np.abs(roots).max() >= 1 - 1e-12:
            *series, worst = np.unravel_index(np.abs(roots).argmax(), roots.shape)
            state = np.flatnonzero(stationary)[np.abs(vectors[tuple(series)][:, worst]).argmax()]
            raise ValueError(
                f"The {_subject(labels, state)} has a stationary start, but G has a root of size "
                f"{np.abs(roots).max():.4g}. Pass C0='diffuse' or a covariance."
            )


def _each_series(y: Array, *matrices: Array) -> Iterator[tuple[Any, ...]]:
    batch = y.shape[:-2]
    spread = [np.broadcast_to(x, batch + x.shape[-3:]) for x in matrices]
    for i in np.ndindex(batch):
        yield i, *canonical([y[i], *(x[i] for x in spread)])


def check_signal(matrices: Matrices, batch: tuple[int, ...], T: int, labels: Labels) -> None:
    """Refuse a family's signal that has no density."""
    examples, p = Examples(), len(matrices.states)
    F, G, V, W, _, C0 = map(examples, matrices.system[:6])
    if (np.linalg.eigvalsh(V) > 0).all():
        return
    start = np.where(is_diffuse(matrices.system.start), matrices.system.start, PROPER)
    C0 = start_with_true_rank(G, W, C0, matrices.system.start)[..., None, :, :]
    y = np.where(np.isnan(F).any(-1), np.nan, np.zeros((*batch, T, matrices.m)))
    for _, series, *own, cov in _each_series(y, F, G, V, W, C0):
        zeros = np.zeros(p), cov[0], np.zeros((1, matrices.m)), np.zeros((1, p))
        reason = explain_failure(System._make([*own, *zeros, start]), series, labels)
        if reason == _FAILURES[filtered.NO_NOISE] or not (own[2].any() or own[3].any()):
            raise ValueError(
                "No noise reaches the signal at some time or in some column, so it has no density. "
                "With no noise at all, the model is a plain regression: write it with PyMC's own "
                "distributions. Otherwise make V or a component's W positive."
            )


def check_against_data(
    matrices: Matrices, y: Array, labels: Labels, index: pd.Index | None
) -> None:
    """Refuse gaps in F or A where y, (..., T, m), is observed, and a start that y cannot find."""
    system, examples = matrices.system, Examples()
    F = examples(system.F)
    A = examples(system.A) if "A" in matrices.time_varying else np.zeros((1, 1))
    for name, values in (("F", F), ("A", A[..., None])):
        if np.isnan(values).any() and len(
            holes := np.argwhere(np.isnan(values) > np.isnan(y)[..., None])
        ):
            *_, t, _, k = holes[0]
            subject = (
                f"The regressor for {_subject(labels, k)}" if name == "F" and labels.parts else name
            )
            raise ValueError(
                f"{subject} is missing at {f'time {t}' if index is None else index[t]}, where the "
                "data are observed. Fill it in, or set the data to NaN there."
            )
    is_known = is_fixed(system.V) and is_fixed(system.W) and y.shape[-2] > len(system.start)
    if is_known and not (examples(system.V).any() or examples(system.W).any()):
        raise ValueError("V and W are both zero, which gives the data no density.")
    diffuse = is_diffuse(system.start)
    if not diffuse.any():
        return
    m, p = F.shape[-2:]
    zeros = np.zeros((1, p, p))
    for i, series, own_F, G in _each_series(y, F, examples(system.G)):
        if p == 1 and (own_F == 1).all() and G.all():
            reason = _unidentified(labels, 0) if np.isnan(series).all() else None
        else:
            start = diffuse * system.start
            plain = System(
                own_F,
                G,
                np.eye(m)[None],
                zeros,
                zeros[0, 0],
                zeros[0],
                np.zeros((1, m)),
                zeros[:, 0],
                start,
            )
            reason = explain_failure(plain, series * 0, labels)
        if reason and "identify" in reason:
            missing = "all values are missing, so " if np.isnan(series).all() else ""
            raise ValueError(f"In observed{list(i) if i else ''}, {missing}{reason}.")
