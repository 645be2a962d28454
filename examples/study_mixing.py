"""How every named sampler mixes on the local level, across the true V and W."""

from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from study import (
    MEASURES,
    SAMPLERS,
    folder,
    is_full,
    local_level,
    publish,
    run_all,
    with_ratio_labels,
    worst,
)

LENGTHS = (10, 100, 1000)
RATIOS = [0.01, 0.1, 1.0, 10.0, 100.0]
FEW = ["StateSampler", "DistSampler", "ErrorSampler", "DistErrorGIS", "Collapsed"]
# Each published finding says that the first sampler of a pair mixes like the second.
ALIKE = [
    ("StateDistAlt", "StateDistGIS"),
    ("StateErrorAlt", "StateErrorGIS"),
    ("DistErrorAlt", "DistErrorGIS"),
    ("TripleAlt", "TripleGIS"),
    ("TripleGIS", "DistErrorGIS"),
    ("FullCIS", "DistErrorGIS"),
    ("PartialCIS W", "StateDistGIS"),
]


def heat_map(ax: Axes, title: str, values: pd.Series, cmap: str, norm: LogNorm) -> QuadMesh:
    """Draw values that are indexed by the true (W, V)."""
    grid = values.unstack()
    ax.set_title(title, fontsize=9)
    return ax.pcolormesh(np.log10(grid.columns), np.log10(grid.index), grid, cmap=cmap, norm=norm)


def heat_maps(results: pd.DataFrame, T: int) -> plt.Figure:
    """For each sampler: the ESP of V, that of W, and the smaller ESS per second."""
    figure, axes = plt.subplots(
        7, 9, figsize=(13, 11.5), layout="constrained", sharex=True, sharey=True
    )
    speeds = results.groupby(["step", "W", "V"])["ess_per_second"].min()
    esp_scale = {"cmap": "viridis", "norm": LogNorm(0.003, 1)}
    speed_scale = {"cmap": "magma", "norm": LogNorm(100, 1e6)}
    for name, (left, middle, right) in zip(SAMPLERS, axes.reshape(-1, 3), strict=False):
        esp = results[results["step"] == name].set_index(["variable", "W", "V"])["esp"]
        esp_map = heat_map(left, "ESP of V", esp["V"], **esp_scale)
        heat_map(middle, f"{name}\nESP of W", esp["W"], **esp_scale)
        speed_map = heat_map(right, "ESS/s", speeds[name], **speed_scale)
    for ax in axes.flat[3 * len(SAMPLERS) :]:
        ax.set_visible(False)
    figure.colorbar(esp_map, ax=axes[:3], label="effective draws per draw", shrink=0.8)
    figure.colorbar(speed_map, ax=axes[4:], label="smaller ESS per second", shrink=0.8)
    figure.supxlabel("log₁₀ of the true V")
    figure.supylabel("log₁₀ of the true W")
    figure.suptitle(f"Local level, T = {T:,}, one sweep a draw")
    return figure


def by_ratio(results: pd.DataFrame, column: str) -> pd.DataFrame:
    """Medians as "V / W", with a column for each W/V."""
    chosen = results[results["step"].isin(FEW) & results["ratio"].isin(RATIOS)]
    medians = chosen.groupby(["T", "step", "ratio", "variable"])[column].median()
    cells = medians.map("{:.2g}".format).groupby(["T", "step", "ratio"]).agg(" / ".join)
    return with_ratio_labels(cells.unstack())


def likeness(results: pd.DataFrame) -> pd.DataFrame:
    """For each pair, the ratio of the smaller ESP, and of the smaller ESS per second."""
    columns = {}
    for T, (column, label) in product(LENGTHS, MEASURES.items()):
        table = worst(results[results["T"] == T], column, ["V", "W", "step"]).unstack()
        columns[f"{label}, T = {T}"] = {
            f"{a} ÷ {b}": np.exp(np.log(table[a] / table[b]).mean()) for a, b in ALIKE
        }
    return pd.DataFrame(columns).rename_axis("pair")


if __name__ == "__main__":
    full = is_full(__doc__)
    grid = np.logspace(-2, 2, 9) if full else [0.1, 10]
    draws = 3000 if full else 1000
    seeds = 5 if full else 1

    grid_jobs = [
        partial(local_level, T=T, V=V, W=W, seed=seed, names=list(SAMPLERS), draws=draws)
        for seed, (T, V, W) in enumerate(product(LENGTHS, grid, grid))
    ]
    results = run_all(grid_jobs)
    for T in LENGTHS:
        figure = heat_maps(results[results["T"] == T], T)
        figure.savefig(folder(full=full) / f"mixing-{T}.png", dpi=75)

    prior_jobs = [
        partial(local_level, T=T, V=1.0, W=W, seed=seed, names=FEW, draws=draws, prior=prior)
        for prior, T, W, seed in product(["V known", "vague"], LENGTHS[1:], RATIOS, range(seeds))
    ]
    others = run_all(prior_jobs)
    publish(
        "mixing",
        "Mixing across the parameter space",
        f"""One simulated local level series for each cell of a {len(grid)} × {len(grid)} grid, with
        θ_0 ~ N(0, 1e7), priors IG(5, 4 × truth) and a start at the truth. One chain of {draws:,}
        draws after 500, at `sweeps=1`. ESP is effective draws per draw. Times are from
        `compare_steps`, so they leave out PyMC's own cost per draw.""",
        *(f"![Heat maps of mixing for T = {T}](mixing-{T}.png)" for T in LENGTHS),
        "## ESP by W/V",
        "ESP of V / ESP of W, as medians over the cells with that ratio. By ArviZ's bulk ESS:",
        by_ratio(results, "esp"),
        "By the autoregressive spectral estimate, which the published study used:",
        by_ratio(results, "esp_ar"),
        "## Samplers said to mix alike",
        "Ratios of the smaller value for V and W, as geometric means over the grid.",
        likeness(results),
        "## V known",
        f"ESP of W by bulk ESS, as medians over {seeds} series.",
        by_ratio(others[others["prior"] == "V known"], "esp"),
        "## Vague priors",
        f"ESP of V / ESP of W by bulk ESS under IG(0.1, 0.1 × truth), over {seeds} series.",
        by_ratio(others[others["prior"] == "vague"], "esp"),
        full=full,
    )
