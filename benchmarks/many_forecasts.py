"""Show how the time and memory of `forecast_many` grow with the number of series."""

import json
import resource
import subprocess
import sys
from time import perf_counter

import numpy as np
import pandas as pd

import pymc_dlm as dlm
from benchmarks.pages import publish

COUNTS, T, STEPS, CORES = (100, 1000, 10_000), 40, 8, 2


def measure(count: int) -> list[float]:
    """The seconds, and the peak megabytes of this process and of its largest worker."""
    rng, years = np.random.default_rng(0), pd.period_range("1981", periods=T, freq="Y")
    values = rng.normal(size=(T, count)).cumsum(0) + rng.normal(size=(T, count)) + 100
    data, began = pd.DataFrame(values, years), perf_counter()
    result = dlm.forecast_many(data, STEPS, cores=CORES, random_seed=0, progressbar=False)
    seconds = perf_counter() - began
    if result.failed:
        raise RuntimeError(result.failed)
    whose = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return [seconds, *(resource.getrusage(x).ru_maxrss / 1024 for x in whose)]


def main() -> None:
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
        return
    rows, command = [], [sys.executable, "-m", "benchmarks.many_forecasts"]
    subprocess.run([*command, "20"], check=True, stdout=subprocess.DEVNULL)
    for count in COUNTS:
        seconds, own, worker = json.loads(subprocess.check_output([*command, str(count)]))
        each = 1000 * seconds / count
        rows.append([f"{count:,}", f"{seconds:.0f}", f"{each:.0f}", f"{own:.0f}", f"{worker:.0f}"])
    method = f"""Simulated yearly series of length {T}, forecast {STEPS} steps by `auto_model` on
    {CORES} workers. Each row is a new process. Memory is the peak resident size, and the caller's
    includes the data and the result."""
    columns = ["series", "seconds", "ms a series", "caller's MB", "a worker's MB"]
    publish("many_forecasts", "Many forecasts", (method, columns, rows))


if __name__ == "__main__":
    main()
