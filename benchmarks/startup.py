"""The wall time of a whole script, from an empty cache and from a full one."""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

from benchmarks.pages import publish

_FRAME = """
import arviz as az, numpy as np, pymc as pm
{imports}
with pm.Model():
{model}
print(az.summary(idata))
"""
_NILE = """
    V, W = pm.InverseGamma("V", 5, 4 * 15_000), pm.InverseGamma("W", 5, 4 * 1_500)
    dlm.LocalLevel("flow", V=V, W=W, observed=dlm.datasets.nile())
    idata = pm.sample(step=dlm.{step}())"""
_NORMAL = """
    mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
    pm.Normal("y", mu, sd, observed=np.random.default_rng(0).normal(size=100))
    idata = pm.sample()"""
_CO2 = """
    sd = pm.HalfNormal("sd", np.array([0.4, 0.4, 0.01, 0.02]))
    parts = dlm.Trend(sd[1] ** 2, sd[2] ** 2) + dlm.Seasonal(12, sd[3] ** 2)
    dlm.Structural("co2", parts, sd[0] ** 2, observed=dlm.datasets.co2())
    idata = pm.sample(step=dlm.Auto())
    dlm.forecast(idata, 24)"""
SCRIPTS = {
    "normal model, plain `pm.sample()`": _NORMAL,
    "Nile, `DistErrorGIS`": _NILE.format(step="DistErrorGIS"),
    "Nile, `Auto`": _NILE.format(step="Auto"),
    "CO2 with trend and seasons, `Auto`, and a forecast": _CO2,
}


def runs(model: str) -> list[float]:
    """Return the seconds of a run on new, empty caches, and the less of two later ones."""
    imports = "import pymc_dlm as dlm" if "dlm." in model else ""
    script = _FRAME.format(imports=imports, model=model)
    times = []
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for _ in range(3):
            began = perf_counter()
            command = [sys.executable, "-c", script]
            subprocess.run(command, env=os.environ | caches, check=True, capture_output=True)
            times.append(perf_counter() - began)
    return [times[0], min(times[1:])]


def main() -> None:
    """Run the scripts and write their page."""
    times = {name: runs(model) for name, model in SCRIPTS.items()}
    plain = next(iter(times.values()))
    rows = [
        [name, f"{x[0]:.1f}", f"{x[0] / plain[0]:.2f}", f"{x[1]:.1f}", f"{x[1] / plain[1]:.2f}"]
        for name, x in times.items()
    ]
    method = """Seconds for a script that imports, samples with the defaults and prints a summary.
    The first run has empty Numba and PyTensor caches."""
    columns = ["script", "first run", "÷ normal model", "warm", "÷ normal model"]
    publish("startup", "Time to the first result", (method, columns, rows))


if __name__ == "__main__":
    main()
