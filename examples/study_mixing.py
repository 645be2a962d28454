"""How every named sampler mixes on the local level, across the true V and W."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from study import SAMPLERS, folder, is_full, local_level, publish, run_all, worst

LENGTHS, RATIOS = (10, 100, 1000), [0.01, 0.1, 1.0, 10.0, 100.0]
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


def heat_maps(results: pd.DataFrame, T: int) -> plt.Figure:
    """For each sampler: the ESP of V, that of W, and the smaller ESS per second."""
    figure, axes = plt.subplots(
        7, 9, figsize=(13, 11.5), layout="constrained", sharex=True, sharey=True
    )
    speeds = results.groupby(["step", "W", "V"])["ess_per_second"].min()
    scales = [("viridis", LogNorm(0.003, 1))] * 2 + [("magma", LogNorm(100, 1e6))]
    for name, panels in zip(SAMPLERS, axes.reshape(-1, 3), strict=False):
        esp = results[results["step"] == name].set_index(["variable", "W", "V"])["esp"]
        grids = {"ESP of V": esp["V"], f"{name}\nESP of W": esp["W"], "ESS/s": speeds[name]}
        images = []
        for ax, (title, grid), (colours, norm) in zip(panels, grids.items(), scales, strict=True):
            grid = grid.unstack()
            x, y = np.log10(grid.columns), np.log10(grid.index)
            images.append(ax.pcolormesh(x, y, grid, cmap=colours, norm=norm))
            ax.set_title(title, fontsize=9)
    for ax in axes.flat[3 * len(SAMPLERS) :]:
        ax.set_visible(False)
    figure.colorbar(images[0], ax=axes[:3], label="effective draws per draw", shrink=0.8)
    figure.colorbar(images[2], ax=axes[4:], label="smaller ESS per second", shrink=0.8)
    figure.supxlabel("log₁₀ of the true V")
    figure.supylabel("log₁₀ of the true W")
    figure.suptitle(f"Local level, T = {T:,}, one sweep a draw")
    return figure


def by_ratio(results: pd.DataFrame, column: str) -> pd.DataFrame:
    """Medians as "V / W", with a column for each W/V."""
    chosen = results[results["step"].isin(FEW) & results["ratio"].isin(RATIOS)]
    medians = chosen.groupby(["T", "step", "ratio", "variable"])[column].median()
    cells = medians.map("{:.2g}".format).groupby(["T", "step", "ratio"]).agg(" / ".join)
    return cells.unstack().rename(columns="W/V = {:g}".format)


def likeness(results: pd.DataFrame) -> pd.DataFrame:
    """For each pair, the ratio of the smaller ESP, and of the smaller ESS per second."""
    columns = {}
    for T, (column, label) in product(LENGTHS, [("esp", "ESP"), ("ess_per_second", "ESS/s")]):
        table = worst(results[results["T"] == T], column, ["V", "W", "step"]).unstack()
        columns[f"{label}, T = {T}"] = {
            f"{a} ÷ {b}": np.exp(np.log(table[a] / table[b]).mean()) for a, b in ALIKE
        }
    return pd.DataFrame(columns).rename_axis("pair")


if __name__ == "__main__":
    full = is_full(__doc__)
    grid, draws, seeds = (np.logspace(-2, 2, 9), 3000, 5) if full else ([0.01, 1, 100], 1000, 1)
    cells = enumerate(product(LENGTHS, grid, grid))
    results = run_all(local_level, [(*cell, seed, list(SAMPLERS), draws) for seed, cell in cells])
    for T in LENGTHS:
        heat_maps(results[results["T"] == T], T).savefig(folder(full) / f"mixing-{T}.png", dpi=75)
    cases = product(["V known", "vague"], LENGTHS[1:], RATIOS, range(seeds))
    others = run_all(
        local_level, [(T, 1.0, W, seed, FEW, draws, prior) for prior, T, W, seed in cases]
    )
    publish(
        "mixing",
        full,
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
    )
