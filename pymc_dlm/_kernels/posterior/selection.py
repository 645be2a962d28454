"""Keeping only some columns or states of a result."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import Array, Indices


class KeptEntries(NamedTuple):
    source: Array  # (T, n)
    kept: Indices
    out: Array  # (T, len(kept))


def keep_entries(entries: KeptEntries, rng: np.random.Generator) -> float:
    """Task: copy the kept entries of each time."""
    source, kept, out = entries.source, entries.kept, entries.out
    for t in range(len(out)):
        for j in range(len(kept)):
            out[t, j] = source[t, kept[j]]
    return 0.0
