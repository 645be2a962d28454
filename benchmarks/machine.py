"""Hold a benchmark to one core, and name the hardware and the commit."""

import os
import platform
import subprocess
from pathlib import Path

from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent


def use_one_core() -> None:
    """Restrict this process, and those that it starts, to one thread of computation."""
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)  # for the libraries that are already loaded
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def describe() -> str:
    """Return the processor, the operating system and the version of Python."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.machine())
    return f"{processor}, {platform.system()}, Python {platform.python_version()}"


def commit() -> str:
    """Name the commit of this checkout, and say so if the measured code differs from it."""
    try:
        name = _git("rev-parse", "--short", "HEAD")
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    # Pages do not count as changes, or each page of a run would mark the next.
    if _git("status", "--porcelain", "pymc_dlm", "benchmarks"):
        return f"commit `{name}` with uncommitted changes"
    return f"commit `{name}`"


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True, text=True)
    return done.stdout.strip()
