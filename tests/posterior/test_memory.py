"""The draws that a refusal advises fit in the memory that is available."""

import re
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_dlm as dlm
from pymc_dlm import _limits
from pymc_dlm._posterior import memory

T = 2000
AVAILABLE = 12e6
COUNTS = pd.Series(
    1.0 + np.random.default_rng(0).poisson(5, T), pd.date_range("2020-01-01", periods=T)
)
OPTIONS = {
    "plain": {},
    "calendar": {},
    "boxcox": {"boxcox": 0.5},
    "path": {"states": "path"},
    "family": {"family": dlm.families.Poisson()},
}
CALLS = {
    "states": dlm.sample_states,
    "decompose": dlm.decompose,
    "forecast": lambda fit, **options: dlm.forecast(fit, T, **options),
    "residuals": dlm.residuals,
    "log_likelihood": lambda fit, draws: dlm.log_likelihood(
        fit.isel(draw=slice(draws)), "loo", skip=1
    ),
}


def model_and_fit(kind):
    parts = dlm.Level(1e-4)
    if kind == "calendar":
        parts += dlm.Calendar("dayofweek")
    with pm.Model() as model:
        V = pm.HalfNormal("V")
        dlm.Structural("y", parts, V, observed=COUNTS, **OPTIONS[kind])
    draws = {}
    for x in model.free_RVs:
        shape = () if x is V else (T, 1) if x.name == "path" else (T,)
        draws[x.name] = xr.DataArray(np.broadcast_to(1.0, (1, 5000, *shape)))
    names = {"dim_0": "chain", "dim_1": "draw"}
    return model, xr.Dataset(draws).rename(names)


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        *(("family", call) for call in CALLS),
        ("plain", "residuals"),
        ("plain", "log_likelihood"),
        ("calendar", "states"),
        ("calendar", "forecast"),
        ("boxcox", "decompose"),
        ("path", "states"),
    ],
)
def test_the_advised_draws_use_much_of_the_memory_and_no_more(kind, call, monkeypatch):
    model, fit = model_and_fit(kind)
    with model:
        CALLS[call](fit, draws=1)
        monkeypatch.setattr(memory, "available_bytes", lambda: AVAILABLE)
        with pytest.raises(MemoryError) as refusal:
            CALLS[call](fit, draws=5000)
        advice = int(re.search(r"(draws=|None, None, )(\d+)", str(refusal.value))[2])
        tracemalloc.start()
        try:
            CALLS[call](fit, draws=5000 // advice if call == "log_likelihood" else advice)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert 0.4 * AVAILABLE < peak < AVAILABLE


@pytest.mark.parametrize(
    "files",
    [
        {
            "pod/memory.max": "9000",
            "pod/memory.current": "5000",
            "pod/memory.stat": "anon 3000\nactive_file 500\ninactive_file 1500",
            "pod/job/memory.max": "max",
        },
        {
            "memory/memory.limit_in_bytes": "9000",
            "memory/memory.usage_in_bytes": "5000",
            "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 2000",
        },
    ],
)
def test_what_a_container_already_uses_is_not_available(files, tmp_path, monkeypatch):
    for name, text in (files | {"self/cgroup": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_PROC", tmp_path)
    assert _limits.available_bytes() == 6000


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_limit_on_the_address_space_counts(tmp_path, monkeypatch):
    (tmp_path / "self").mkdir()
    (tmp_path / "self/status").write_text("VmSize:\t  3 kB\nVmData:\t  1 kB\n")
    monkeypatch.setattr(_limits, "_PROC", tmp_path)
    monkeypatch.setattr("resource.getrlimit", lambda _: (4096, -1))
    assert _limits.available_bytes() == 1024


@pytest.mark.parametrize(
    ("peak", "words"),
    [(2.01e9, "take 2.0 GB, and"), (3e9, "take 2.0 GB, or 3.0 GB while it is made, and")],
)
def test_the_peak_is_named_only_where_it_differs(peak, words, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    with pytest.raises(MemoryError, match=words):
        memory.check_memory(memory.Need(result_per_draw=2e9, peak_per_draw=peak, fixed=0), 1)
