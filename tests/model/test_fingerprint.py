"""PyTensor's disk cache is keyed on our sources."""

from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

import pymc_dlm as dlm
from pymc_dlm._model import fingerprint, ops, random_ops
from pymc_dlm._model.observations import censored
from pymc_dlm._model.tables.masks import Unmask


def keys():
    level = dlm.LocalLevel.dist(1, 1, steps=3, upper=2.0).owner
    wishart = dlm.InverseWishart.dist(4, np.eye(2)).owner
    recursion = ops.Recursion("recurse")(pt.tensor3(), pt.tensor4()).owner
    unmask = Unmask("float64")(pt.vector()).owner
    draws = [numba_core_rv_funcify(x.op, x)[1] for x in (level, wishart)]
    return draws + [numba_funcify_and_cache_key(x.op, node=x)[1] for x in (recursion, unmask)]


def test_every_key_follows_the_sources(monkeypatch):
    for module in (ops, random_ops):
        monkeypatch.setattr(module, "by_symbol", lambda *_: (None, "symbol"))
    before = keys()
    assert keys() == before
    monkeypatch.setattr(fingerprint, "_FINGERPRINT", "edited")
    assert not set(keys()) & set(before)


def test_the_sources_include_those_outside_the_kernels():
    assert Path(censored.__file__).read_bytes() in fingerprint._SOURCES
