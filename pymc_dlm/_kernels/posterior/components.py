"""Each component's share of the fitted values."""

from typing import NamedTuple

import numpy as np

from ..linalg.dense import at
from ..runtime.jit import Array, Indices


class Contributions(NamedTuple):
    """A path, with the component to which each state belongs."""

    F: Array
    entries: Indices  # (n, 2) those of F that may not be zero
    A: Array
    theta: Array  # (T, p)
    part: Indices  # (p,) the row of `out` for each state
    out: Array  # (parts + 1, T, m), with the fitted values last


def add_up_parts(parts: Contributions, rng: np.random.Generator) -> float:
    """Task: split F θ by component. A state whose row is the last has no component."""
    F, A, theta, part, out = parts.F, parts.A, parts.theta, parts.part, parts.out
    entries = parts.entries
    last = len(out) - 1
    out.fill(0.0)
    for t in range(len(theta)):
        for i in range(A.shape[1]):
            out[last, t, i] = A[at(A, t), i]
        for n in range(len(entries)):
            i, k = entries[n, 0], entries[n, 1]
            term = F[at(F, t), i, k] * theta[t, k]
            out[last, t, i] += term
            if part[k] != last:
                out[part[k], t, i] += term
    return 0.0
