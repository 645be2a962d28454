"""The tasks for one-step errors and leave-one-out terms that suit a series of many columns.

Those of any other series come from the general filter, which is also the fallback of these.
"""

import numpy as np

from .._kernels.kalman.system import is_diffuse
from .._kernels.linalg.lanes import LANES
from .._kernels.posterior.wide_filter import UNSEEN, ValueDistances, WideFilter, filter_wide
from .._kernels.posterior.wide_scores import WideLeaveOneOut, score_wide_leave_one_out
from .._kernels.runtime.jit import Array, Indices
from .._kernels.runtime.tasks import Task, table
from .._model.columns.form import WideForm, find_form
from .._model.columns.outline import bounds_of
from .._model.series import Series
from .._model.workspaces import GeneralWorkspace, WideWorkspace
from .fit import Fit


def _workspaces(fit: Fit, all_series: list[Series], *, are_wide: bool) -> list[GeneralWorkspace]:
    kind = WideWorkspace if are_wide else GeneralWorkspace
    return [kind(fit.memory, series) for series in all_series]


def _has_noisy_columns(series: Series) -> bool:
    form = find_form(series)
    return form is not None and len(form.noisy) == len(form.noises)


def _has_ar_errors(form: WideForm) -> bool:
    return any(noise.state is not None for noise in form.noises)


def _suits_wide_filter(series: Series) -> bool:
    form = find_form(series)
    if form is None or is_diffuse(series.start).any():
        return False
    # Otherwise the general filter has as few states, and soon reaches its steady state.
    has_gaps = not form.is_seen.all()
    return has_gaps or _has_ar_errors(form) or not _has_noisy_columns(series)


def _suits_wide_scores(series: Series) -> bool:
    form = find_form(series)
    if form is None or not _has_noisy_columns(series):
        return False
    # Covariances must span an autoregressive error's gaps. They may not outgrow the three
    # arrays of (T, m, p) in a general run, which is what the check of memory allows for.
    _, m, p = series.shape
    longest_gap = _distances(form).since.max()
    return bool(longest_gap * form.k**2 <= 3 * m * p)


def one_step_workspaces(fit: Fit) -> list[GeneralWorkspace]:
    """The workspaces for `one_step_filter`."""
    all_series = fit.series()
    return _workspaces(fit, all_series, are_wide=all(map(_suits_wide_filter, all_series)))


def leave_one_out_workspaces(fit: Fit, all_series: list[Series]) -> list[GeneralWorkspace]:
    """The workspaces for `leave_one_out_tasks`."""
    return _workspaces(fit, all_series, are_wide=all(map(_suits_wide_scores, all_series)))


def _distances(form: WideForm) -> ValueDistances:
    since = np.where(form.is_seen.T, 0, UNSEEN).astype(np.int64, order="C")
    until = np.zeros_like(since)
    for i, noise in enumerate(form.noises):
        if noise.state is not None:
            rows = np.flatnonzero(form.is_seen[i])
            since[rows[1:], i] = until[rows[:-1], i] = np.diff(rows)
    return ValueDistances(since=since, until=until)


def _most_memories(distances: ValueDistances) -> int:
    """The most that the filter holds at once. It drops a column's old one before adding the new."""
    changes = (distances.until > 1).astype(int) - (distances.since > 1)
    return int(changes.cumsum().max(initial=0))


def one_step_filter(workspace: GeneralWorkspace) -> Task:
    """The task that leaves the one-step errors and their variances in `workspace.filtered(T)`."""
    T, m, _ = workspace.series.shape
    # Errors need no filtered moments, so the stride skips them.
    general = workspace.likelihood(T)
    if not isinstance(workspace, WideWorkspace):
        return general
    form = workspace.form
    distances = _distances(form)
    # Differencing reaches one lag further back than any state.
    window = form.k * (int(form.depths.max()) + 1 + _has_ar_errors(form))
    size = window + _most_memories(distances)
    width = -(-size // LANES) * LANES
    most_terms = 2 * max(map(len, form.loadings)) + 1
    filtered = workspace.filtered(T)
    fields = WideFilter(
        series=workspace.solver.fields.series,
        noisy=workspace.solver.fields.noisy,
        distances=distances,
        Phi=np.zeros((form.k, window)),
        a=np.zeros(size),
        P=np.zeros((size, width)),
        gain=np.zeros((1, width)),
        terms=np.zeros(most_terms, np.int64),
        weights=np.zeros(most_terms),
        rows=np.zeros((form.k, size)),
        means=np.zeros(form.k),
        memory_of=np.zeros(m, np.int64),
        owners=np.zeros(size, np.int64),
        error=filtered.error,
        error_variance=filtered.error_variance,
        fallback=table([general]),
    )
    return workspace.memory.bind(filter_wide, fields)


def _needed_covariances(
    form: WideForm, distances: ValueDistances, slots: Indices, row_bounds: Indices
) -> Indices:
    """For each free value of x, how many covariances are needed, from its own variance on.

    They cover the precision's factor, and all values that one time involves.
    """
    values = np.arange(len(row_bounds) - 1)
    last = values.copy()
    np.maximum.at(last, values + 1 - np.diff(row_bounds), values)
    # Free values are in the order of time. So many come before each time, and before the end.
    before = bounds_of((slots >= 0).sum(0))
    now = form.pad + 1 + np.arange(len(distances.since))
    longest_lag = max((term.lag for terms in form.loadings for term in terms), default=0)
    earliest = now - distances.since.max(1).clip(min=0) - longest_lag
    latest = now + distances.until.max(1)
    np.maximum.at(last, before[earliest.clip(min=0)], before[latest + 1] - 1)
    return np.maximum.accumulate(last) - values + 1


def leave_one_out_tasks(workspace: GeneralWorkspace, general: list[Task], out: Array) -> list[Task]:
    """The tasks that write the terms into `out`, as the `general` ones do."""
    if not isinstance(workspace, WideWorkspace):
        return general
    form, solver = workspace.form, workspace.solver.fields
    distances = _distances(form)
    lengths = _needed_covariances(form, distances, solver.slots, solver.bounds)
    # A value involves x at three times, and a row no more of x than has been covered.
    term_counts = [3 * len(terms) for terms in form.loadings]
    size = min(sum(term_counts), int(lengths.max()))
    fields = WideLeaveOneOut(
        solver=workspace.solver,
        distances=distances,
        covariances=np.empty(lengths.sum()),
        bounds=bounds_of(lengths),
        errors=np.zeros(form.is_seen.shape),
        local=np.full(len(lengths), -1, np.int64),
        involved=np.zeros(size, np.int64),
        terms=np.zeros(max(term_counts), np.int64),
        weights=np.zeros(max(term_counts)),
        J=np.zeros((size, size)),
        b=np.zeros(size),
        out=out,
        fallback=table([workspace.memory.hold(task) for task in general]),
    )
    return [workspace.memory.bind(score_wide_leave_one_out, fields)]
