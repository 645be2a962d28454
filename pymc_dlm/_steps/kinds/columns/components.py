"""A first guess of the common series, from principal components."""

import numpy as np

from ...._kernels.runtime.jit import Array
from ...._model.columns.form import WideForm

# Power iterations find a component closely enough for a start.
_ITERATIONS = 30


def standardised(form: WideForm) -> Array:
    """(m, T): each column with mean 0 and variance 1, and with 0 at its gaps."""
    is_seen = form.is_seen
    counts = np.maximum(is_seen.sum(1, keepdims=True), 1)
    y = np.where(is_seen, form.arrays["y"].T, 0.0)
    centred = np.where(is_seen, y - y.sum(1, keepdims=True) / counts, 0.0)
    sd = np.sqrt((centred**2).sum(1, keepdims=True) / counts)
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 0)


def _first_component(y: Array) -> Array:
    """(T,): a series of unit length, on which most columns load positively."""
    series = y[np.abs(y @ y.sum(0)).argmax()] + y.mean(0)
    for _ in range(_ITERATIONS):
        series = (y @ series) @ y
        series /= np.linalg.norm(series) or 1.0
    return series if (y @ series).sum() >= 0 else -series


def principal_series(form: WideForm) -> Array:
    """(k, T), with unit variance. Each series explains what earlier ones left of its columns."""
    left = standardised(form)
    T = left.shape[1]
    columns = [
        [i for i, terms in enumerate(form.loadings) if any(x.source == a for x in terms)]
        for a in range(form.k)
    ]
    # Noise stands in where the data have no component left, so that the series are not collinear.
    guess = 0.1 * np.random.default_rng(0).normal(size=(form.k, T))
    for a in sorted(range(form.k), key=lambda a: -len(columns[a])):
        if columns[a]:
            series = _first_component(left[columns[a]])
            left[columns[a]] -= np.outer(left[columns[a]] @ series, series)
            guess[a] += np.sqrt(T) * series
    return guess
