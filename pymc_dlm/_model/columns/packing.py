"""From a form to the fields that the kernels in `_kernels/columns` take."""

from typing import NamedTuple

import numpy as np

from ..._graph.nodes import Tape
from ..._kernels.columns.precision import PathSolver
from ..._kernels.columns.series import GAPPED, PLAIN, STATIONARY_ERROR, UNBROKEN, WideSeries
from ..._kernels.columns.start import StartLaw
from ..._kernels.kalman.system import STATIONARY, STATIONARY_VARIANCE
from ..._kernels.runtime.jit import Array, Indices
from ..._kernels.runtime.tasks import Packed, pack
from .aligned import aligned_rows, aligned_zeros
from .form import Term, WideForm
from .outline import bounds_of, find_breaks, find_outline


class Places(NamedTuple):
    """Where the registers hold a form's values. These are made before the memory is allocated."""

    A: Indices
    loadings: Indices
    noises: Indices
    c: Indices
    transitions: Indices
    W: Indices
    start: StartLaw
    own: Indices  # as in `WidePath`


def _term_rows(tape: Tape, equations: list[list[Term]]) -> Indices:
    rows = [(x.source, x.lag, tape.register(x.value)) for terms in equations for x in terms]
    return np.array(rows, np.int64).reshape(-1, 3)


def _start_law(tape: Tape, form: WideForm) -> StartLaw:
    arrays = form.arrays
    states = np.array(form.starting, np.int64)
    stationary = states[form.start[states] >= STATIONARY_VARIANCE]
    block = np.ix_(stationary, stationary)
    n = len(states)
    return StartLaw(
        states=np.array([form.lags[j] for j in form.starting], np.int64).reshape(n, 2),
        m0=np.where(form.start[states] == STATIONARY, -1, tape.registers_of(arrays["m0"][states])),
        C0=tape.registers_of(arrays["C0"][np.ix_(states, states)]),
        G=tape.registers_of(arrays["G"][0][block]),
        W=tape.registers_of(arrays["W"][0][block]),
        c=tape.registers_of(arrays["c"][0][stationary]),
        mean=np.zeros(n),
        U=np.zeros((n, n)),
        d=np.zeros(n),
        is_stable=np.ones(1, np.int64),
        cov=np.zeros((n, n)),
        deviations=np.zeros(n),
        matrices=np.zeros((4, len(stationary), len(stationary))),
    )


def find_places(tape: Tape, form: WideForm) -> Places:
    noises = []
    own = []
    for i, noise in enumerate(form.noises):
        initial = STATIONARY_ERROR if noise.initial is None else tape.register(noise.initial)
        noises.append((tape.register(noise.variance), tape.register(noise.rho), initial))
        if noise.state is not None:
            own.append((i, noise.state, tape.register(noise.weight)))
    return Places(
        A=tape.registers_of(form.A),
        loadings=_term_rows(tape, form.loadings),
        noises=np.array(noises, np.int64),
        c=tape.registers_of(form.c),
        transitions=_term_rows(tape, form.transitions),
        W=tape.registers_of(form.W),
        start=_start_law(tape, form),
        own=np.array(own, np.int64).reshape(-1, 3),
    )


def pack_solver(form: WideForm, places: Places, registers: Array) -> Packed:
    """A `PathSolver`, whose field `series` is the packed `WideSeries`."""
    k = form.k
    T = form.is_seen.shape[1]
    breaks = find_breaks(form)
    x = aligned_zeros(k + 1, form.exists.shape[1])
    x[-1] = 1.0
    is_white = np.array([noise.state is None for noise in form.noises])
    series = WideSeries(
        registers=registers,
        x=x,
        version=np.zeros(1, np.int64),
        pad=form.pad,
        origin=form.origin,
        start=places.start,
        y=aligned_rows(np.where(form.is_seen, form.arrays["y"].T, 0.0)),
        A=places.A,
        loadings=places.loadings,
        loading_bounds=bounds_of([len(terms) for terms in form.loadings]),
        noises=places.noises,
        regular=aligned_rows(breaks.regular),
        counts=form.is_seen.sum(1).astype(float),
        shapes=np.where(form.is_seen.all(1), np.where(is_white, PLAIN, UNBROKEN), GAPPED),
        breaks=breaks.breaks,
        break_bounds=breaks.bounds,
        c=places.c,
        transitions=places.transitions,
        transition_bounds=bounds_of([len(terms) for terms in form.transitions]),
        W=places.W,
        errors=aligned_zeros(T),
        innovations=aligned_zeros(T),
        shocks=aligned_zeros(k, T - form.origin),
        W_now=np.zeros((k, k)),
        W_U=np.zeros((k, k)),
        W_d=np.zeros(k),
        W_inverse=np.zeros((k, k)),
    )

    outline = find_outline(form, breaks)
    n_free = len(outline.bounds) - 1
    most_terms = 2 * max(map(len, form.loadings))
    solver = PathSolver(
        series=pack(series),
        noisy=np.array(form.noisy, np.int64),
        pivots=outline.pivots,
        pivot_weights=outline.pivot_weights,
        links=outline.links,
        link_weights=outline.link_weights,
        slots=outline.slots,
        bands=aligned_zeros(k, outline.width, x.shape[1]),
        wanted=outline.wanted,
        gradient=aligned_zeros(k, x.shape[1]),
        entries=outline.entries,
        entry_weights=outline.entry_weights,
        values=np.zeros(outline.bounds[-1]),
        bounds=outline.bounds,
        inverses=np.zeros(n_free),
        z=np.zeros(n_free),
        terms=np.zeros((most_terms, 2), np.int64),
        weights=np.zeros(most_terms),
        places=np.zeros(most_terms, np.int64),
        blocks=np.zeros((2, outline.width, outline.width)),
        window=np.zeros((2, k, outline.width)),
        start_precision=np.zeros_like(places.start.cov),
    )
    return pack(solver)
