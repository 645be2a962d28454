"""Runs one model of statsforecast, in an environment of its own.

Usage: python forecast_peers.py MODEL SERIES.json RESULTS.json. Each series is (values, period,
steps), and each result is (point forecasts, lower and upper 90% bounds, seconds of processor time).
"""

import json
import sys
import warnings
from pathlib import Path
from time import process_time

import numpy as np
from statsforecast import models


def forecast(name: str, values: list[float], period: int, steps: int) -> list[object]:
    began = process_time()
    found = getattr(models, name)(season_length=period).forecast(
        np.array(values), steps, level=[90]
    )
    bounds = [np.asarray(found[key]).tolist() for key in ("mean", "lo-90", "hi-90")]
    return [*bounds, process_time() - began]


def main() -> None:
    warnings.simplefilter("ignore")
    name, series = sys.argv[1], json.loads(Path(sys.argv[2]).read_text())
    forecast(name, *series[0])
    Path(sys.argv[3]).write_text(json.dumps([forecast(name, *own) for own in series]))


if __name__ == "__main__":
    main()
