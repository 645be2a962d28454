"""Checks that need the whole system together with the data.

Each argument has been checked alone, in `arguments`. The checks here run while a model is built,
when its parameters have no values yet. So they look at `Examples`, which have the rank and the
pattern of zeros that the matrices have at almost all values.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._graph.tracer import Examples, is_fixed, is_open
from .._kernels.kalman.filtering import filtered
from .._kernels.kalman.filtering.filter import run_filter
from .._kernels.kalman.system import STATIONARY_VARIANCE, System, is_diffuse
from .._kernels.runtime.jit import Array, Indices
from .arguments import Matrices, check_size, count_regressors, fits_into, shape_of
from .axes import MATRICES, core_ndim
from .ops import canonical
from .path import start_with_true_rank
from .systems import diffuse_or_proper, regression_on_start
from .tables.labels import Labels

# What the filter's statuses mean, apart from an unidentified start.
_FAILURES = {
    filtered.BAD_V: "V is not a finite, positive semi-definite covariance",
    filtered.BAD_W: "W is not a finite, positive semi-definite covariance",
    filtered.BAD_C0: "C0 is not a finite, positive semi-definite covariance",
    filtered.NO_NOISE: "V, W and C0 leave an observation with no variance at all",
    filtered.OVERFLOW: "the likelihood overflows, or a matrix has NaN where y is observed",
}
# A root of G that is this large is on the unit circle, to rounding error.
_UNIT_ROOT = 1 - 1e-12


def _describe_state(labels: Labels, state: int) -> str:
    name = labels.states[state]
    part = labels.part_of(state)
    if part in (None, name):
        return f"state {name!r}"
    return f"state {name!r} of the component {part!r}"


def _explain_unidentified(labels: Labels, state: int) -> str:
    return (
        f"the data cannot identify the diffuse start of {_describe_state(labels, state)}: there "
        "are too few observations, or other states have the same effect. Remove the overlap, or "
        "give it a proper start with C0="
    )


def _explain_pole(labels: Labels, state: int) -> str:
    return (
        f"the data cannot identify the diffuse start of {_describe_state(labels, state)} at these "
        "values of the unknowns in F or G. They have probably reached a pole of the likelihood, as "
        "where a loading or a damping is 0, or the last lag's coefficients are singular. Give the "
        "states a proper start: a C0 that is about their own variance, or C0='stationary'"
    )


def _explain_unseen_season(labels: Labels, state: int, period: int) -> str:
    part = labels.part_of(state)
    subject = _describe_state(labels, state) if part is None else f"the component {part!r}"
    return (
        f"the data cannot identify the diffuse start of {subject}: one row in every {period} is "
        "always missing, so a season may never be observed. Supply a value for it, or model the "
        "season with Seasonal and a proper C0=, or with Fourier and few harmonics"
    )


def _try_filter(system: System, y: Array) -> tuple[int, int | None]:
    """The filter's status on one series, and the state whose start is unidentified, if any."""
    result = filtered.empty_filtered(0, y.shape[1], len(system.start), 1)
    run_filter(system, y, result)
    status = result.info[filtered.STATUS]
    if status != filtered.UNIDENTIFIED:
        return status, None
    diffuse_states = np.flatnonzero(is_diffuse(system.start))
    return status, diffuse_states[result.info[filtered.CULPRIT]]


def _has_enough_values(y: Array, start: Indices) -> bool:
    """Whether a series has a value for each diffuse state."""
    return bool(np.count_nonzero(~np.isnan(y)) >= is_diffuse(start).sum())


def explain_failure(
    system: System, y: Array, labels: Labels, *, has_unknown_effects: bool = False
) -> str | None:
    """Why the filter cannot run on one series whose start is settled, or None if it can.

    `has_unknown_effects` says that F or G holds the present values of some unknowns.
    """
    status, unidentified = _try_filter(system, y)
    if status == filtered.FINE:
        return None
    if unidentified is None:
        return _FAILURES[status]
    if has_unknown_effects and _has_enough_values(y, system.start):
        return _explain_pole(labels, unidentified)
    return _explain_unidentified(labels, unidentified)


def _batch_axes(system: System, name: str) -> tuple[int, ...]:
    return shape_of(getattr(system, name))[: -core_ndim(name)]


def batch_shape(matrices: Matrices, data: tuple[int, ...] = ()) -> tuple[int, ...]:
    """The batch axes of all the arguments, broadcast together with `data`, the data's own."""
    shape = data
    for name in MATRICES:
        axes = _batch_axes(matrices.system, name)
        try:
            shape = np.broadcast_shapes(shape, axes)
        except ValueError:
            raise ValueError(
                f"{name} has batch axes {axes}, which do not match the series' {shape}."
            ) from None
    return shape


def _check_time_axes(matrices: Matrices, T: int) -> None:
    regressions = [repr(part.name) for part in matrices.parts if part.regressors]
    names = list(matrices.time_varying)
    if regressions:
        names.append("F")
    for name in names:
        length = shape_of(getattr(matrices.system, name), T)[-core_ndim(name)]
        if length != T:
            subject = f"X of {', '.join(regressions)}" if name == "F" and regressions else name
            raise ValueError(f"{subject} has {length} times, but the series has {T}.")


def _check_batch_axes(matrices: Matrices, batch: tuple[int, ...]) -> None:
    for name in MATRICES:
        axes = _batch_axes(matrices.system, name)
        if not fits_into(axes, batch):
            held = f"series of shape {batch}" if batch else "one series"
            raise ValueError(
                f"{name} has batch axes {axes}, but the data hold {held}. An argument that "
                "changes over time must be named in time_varying, which DLM and Structural take."
            )


def check_against_shape(matrices: Matrices, batch: tuple[int, ...] | None, T: int) -> None:
    """Refuse a model that is too large, or whose time or batch axes disagree with the data's.

    `batch` is None if the data's batch axes are not known.
    """
    p = len(matrices.system.start)
    V_varies = "V" in matrices.time_varying
    check_size(T, matrices.m, p, count_regressors(matrices.parts), V_varies=V_varies)
    _check_time_axes(matrices, T)
    if batch is not None:
        _check_batch_axes(matrices, batch)


def check_stationary(matrices: Matrices, labels: Labels) -> None:
    """Refuse a stationary start for states that have no stationary distribution."""
    system = matrices.system
    is_stationary = system.start >= STATIONARY_VARIANCE
    if not is_stationary.any() or is_open(system.G):
        return
    G_1 = Examples()(system.G)[..., 0, :, :]
    rows = G_1[..., is_stationary, :]
    if rows[..., ~is_stationary].any():
        raise ValueError(
            "C0 asks for a stationary start, but G makes those states depend on others."
        )
    if not is_fixed(system.G):
        return
    roots, vectors = np.linalg.eig(rows[..., is_stationary])
    sizes = np.abs(roots)
    if sizes.max() >= _UNIT_ROOT:
        # The state to name is the one that has most to do with the largest root.
        *position, largest = np.unravel_index(sizes.argmax(), sizes.shape)
        vector = vectors[tuple(position)][:, largest]
        state = np.flatnonzero(is_stationary)[np.abs(vector).argmax()]
        raise ValueError(
            f"The {_describe_state(labels, state)} has a stationary start, but G has a root of "
            f"size {sizes.max():.4g}. Pass C0='diffuse' or a covariance."
        )


def _each_series(y: Array, *matrices: Array) -> Iterator[tuple[tuple[int, ...], tuple[Array, ...]]]:
    """Each series' position, with its part of y, (..., T, m), and of matrices with a time axis."""
    batch = y.shape[:-2]
    arrays = [y, *(np.broadcast_to(x, batch + x.shape[-3:]) for x in matrices)]
    for position in np.ndindex(batch):
        yield position, canonical([x[position] for x in arrays])


def check_signal(matrices: Matrices, batch: tuple[int, ...], T: int) -> None:
    """Refuse a family's signal that has no density, because no noise reaches some of it."""
    system = matrices.system
    F, G, V, W, C0 = map(Examples(), (system.F, system.G, system.V, system.W, system.C0))
    if (np.linalg.eigvalsh(V) > 0).all():
        return
    m = matrices.m
    p = len(system.start)
    C0 = start_with_true_rank(G, W, C0, system.start)
    # The signal is not defined where F has a gap.
    y = np.where(np.isnan(F).any(-1), np.nan, np.zeros((*batch, T, m)))
    for _, (y_i, F_i, G_i, V_i, W_i, C0_i) in _each_series(y, F, G, V, W, C0[..., None, :, :]):
        centred = System(
            F=F_i,
            G=G_i,
            V=V_i,
            W=W_i,
            m0=np.zeros(p),
            C0=C0_i[0],
            A=np.zeros((1, m)),
            c=np.zeros((1, p)),
            start=diffuse_or_proper(system.start),
        )
        status, _state = _try_filter(centred, y_i)
        if status == filtered.NO_NOISE and m > 1 and W_i.any():
            raise ValueError(
                f"No noise reaches some combination of the signal's {m} columns, as when they "
                "outnumber the states that have noise, so it has no density. V must be positive "
                "for each column: pass a prior, or a small number such as V=0.01."
            )
        if status == filtered.NO_NOISE or not (V_i.any() or W_i.any()):
            raise ValueError(
                "No noise reaches the signal at some time or in some column, so it has no density. "
                "With no noise at all, the model is a plain regression: write it with PyMC's own "
                "distributions. Otherwise make V or a component's W positive."
            )


def _check_gaps(name: str, values: Array, y: Array, labels: Labels, index: pd.Index | None) -> None:
    """Refuse NaN in an argument, (..., T or 1, m, k), where y is observed."""
    is_gap = np.isnan(values)
    if not is_gap.any():
        return
    holes = np.argwhere(is_gap & ~np.isnan(y)[..., None])
    if not len(holes):
        return
    *_, t, _, state = holes[0]
    subject = name
    if name == "F" and labels.parts:
        subject = f"The regressor for {_describe_state(labels, state)}"
    when = f"time {t}" if index is None else index[t]
    raise ValueError(
        f"{subject} is missing at {when}, where the data are observed. Fill it in, or set the "
        "data to NaN there."
    )


def _unidentified_state(y: Array, F: Array, G: Array, start: Indices) -> int | None:
    """A diffuse state whose start one series cannot identify, if there is one."""
    if len(start) == 1 and (F == 1).all() and G.all():
        # Any one observation identifies a level, so no filter is needed.
        return 0 if np.isnan(y).all() else None
    # Only the gaps in y matter.
    _, state = _try_filter(regression_on_start(F, G, start), y * 0)
    return state


def _period_of_unseen_season(y: Array, F: Array, G: Array, start: Indices) -> int | None:
    """The period at which a series' gaps recur, if it is they that leave the start unidentified."""
    if not _has_enough_values(y, start):
        return None
    if _unidentified_state(np.zeros_like(y), np.nan_to_num(F), G, start) is not None:
        return None
    rows = np.flatnonzero(~np.isnan(y).all(1))
    longest = min(is_diffuse(start).sum() + 1, (rows[-1] - rows[0]) // 2)
    for period in range(2, longest + 1):
        if len(np.unique(rows % period)) < period:
            return period
    return None


def _check_identified(y: Array, F: Array, G: Array, start: Indices, labels: Labels) -> None:
    for position, (y_i, F_i, G_i) in _each_series(y, F, G):
        state = _unidentified_state(y_i, F_i, G_i, start)
        if state is not None:
            subject = f"observed{list(position)}" if position else "observed"
            period = _period_of_unseen_season(y_i, F_i, G_i, start)
            if period is not None:
                raise ValueError(f"In {subject}, {_explain_unseen_season(labels, state, period)}.")
            cause = "all values are missing, so " if np.isnan(y_i).all() else ""
            raise ValueError(f"In {subject}, {cause}{_explain_unidentified(labels, state)}.")


def check_against_data(
    matrices: Matrices, y: Array, labels: Labels, index: pd.Index | None
) -> None:
    """Refuse a model that cannot have made the data y, (..., T, m), or that they cannot start.

    `index` has the data's times, for the messages.
    """
    system = matrices.system
    examples = Examples()
    F = examples(system.F)
    _check_gaps("F", F, y, labels, index)
    if "A" in matrices.time_varying:
        _check_gaps("A", examples(system.A)[..., None], y, labels, index)

    # The start alone can give a density to as many times as there are states.
    needs_noise = y.shape[-2] > len(system.start)
    if needs_noise and is_fixed(system.V) and is_fixed(system.W):
        has_noise = examples(system.V).any() or examples(system.W).any()
        if not has_noise:
            raise ValueError("V and W are both zero, which gives the data no density.")

    if is_diffuse(system.start).any():
        _check_identified(y, F, examples(system.G), system.start, labels)
