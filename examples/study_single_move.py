"""Block against single-move draws of the states, on AR(1) plus noise."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, stats
from study import folder, is_full, publish

import pymc_dlm as dlm

T = 200
LAGS = 40
LEVELS = np.array([0.05, 0.5, 0.95])
MODEL = {"F": 1, "G": 0.95, "V": 1, "W": 0.25, "C0": 100}
STEPS = (dlm.FFBS, dlm.DurbinKoopman, dlm.DeJongShephard, dlm.SingleMove)


def autocorrelations(draws: np.ndarray) -> np.ndarray:
    """By lag, averaged over the states."""
    x = (draws - draws.mean(0)) / draws.std(0)
    return np.array([np.mean(x[lag:] * x[: len(x) - lag]) for lag in range(LAGS + 1)])


def simulate(rng: np.random.Generator) -> np.ndarray:
    """One series from `MODEL`."""
    start = rng.normal(0, 10)
    disturbances = rng.normal(0, 0.5, T)
    states = signal.lfilter([1], [1, -0.95], np.r_[start, disturbances])[1:]
    return states + rng.normal(size=T)


def exact_quantiles(y: np.ndarray) -> np.ndarray:
    """(levels, T): the quantiles of each state, from the Kalman smoother."""
    exact = dlm.kalman_smoother(y, **MODEL)
    return stats.norm.ppf(LEVELS[:, None], exact.mean[:, 0], np.sqrt(exact.cov[:, 0, 0]))


def draw_paths(step: dlm.Step, seed: int) -> np.ndarray:
    """(draws, T): one chain of paths."""
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(1000, tune=1000, step=step, random_seed=seed, **options)
    return idata.posterior["path"].to_numpy()[0, :, :, 0]


if __name__ == "__main__":
    full = is_full(__doc__)
    n = 100 if full else 3
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        dlm.DLM("y", **MODEL, observed=pm.Data("data", np.zeros(T)), states="path")

    correlations = {step.__name__: np.zeros(LAGS + 1) for step in STEPS}
    distances = {step.__name__: np.zeros(len(LEVELS)) for step in STEPS}
    for seed in range(n):
        y = simulate(rng)
        quantiles = exact_quantiles(y)
        with model:
            pm.set_data({"data": y})
            for step in STEPS:
                draws = draw_paths(step(sweeps=1), seed)
                misses = np.abs(np.quantile(draws, LEVELS, 0) - quantiles)
                correlations[step.__name__] += autocorrelations(draws) / n
                distances[step.__name__] += misses.mean(1) / n

    by_lag = pd.DataFrame(correlations).rename_axis("lag")
    by_lag.plot(
        ylabel="autocorrelation of a state's draws", style=["-", "--", ":", "-"], figsize=(7, 3.5)
    )
    plt.tight_layout()
    plt.savefig(folder(full=full) / "single_move.png", dpi=100)
    # Adding zero turns a rounded -0.0 into 0.0.
    some_lags = by_lag.loc[[1, 5, 10, 20]].round(3) + 0.0
    publish(
        "single_move",
        "Block against single-move draws",
        f"""AR(1) plus noise with T = {T}, V = 1, W = 0.25, φ = 0.95 and θ_0 ~ N(0, 100). 1,000
        draws after 1,000, averaged over the states of {n} simulated series.""",
        "![Autocorrelation of the draws by lag](single_move.png)",
        some_lags.T.add_prefix("lag ").rename_axis("step"),
        "The mean absolute distance of the draws' quantiles from the exact smoother's:",
        pd.DataFrame(distances, [f"{x:.0%}" for x in LEVELS]).T.rename_axis("step"),
        full=full,
    )
