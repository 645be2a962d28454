"""The picture of the results."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.cases import CASES
from benchmarks.results import Cells
from benchmarks.samplers import SAMPLERS


def _marker(sampler: str) -> tuple[str, int]:
    """Return the shape and the size of a sampler's mark."""
    if sampler == "auto":
        return "*", 13
    if SAMPLERS[sampler].peer:
        return "s", 6
    return "o", 6


def draw(results: dict[str, Cells], file: Path) -> None:
    """Save a chart with a band for each case and a mark for each sampler."""
    figure = Figure(figsize=(9, 1.8 + 0.6 * len(results)), layout="constrained")
    ax = figure.subplots()
    legend = []
    for i, (name, entry) in enumerate(SAMPLERS.items()):
        colour = f"C{i}"
        marker, size = _marker(name)
        offset = 0.75 * (i / (len(SAMPLERS) - 1) - 0.5)
        legend.append(Line2D([], [], c=colour, marker=marker, ms=size, ls="", label=entry.title))
        for row, cells in enumerate(results.values()):
            cell = cells.get(name)
            if cell and cell.trusted:
                rates = [trial.rate for trial in cell.trials]
                ax.hlines(row + offset, min(rates), max(rates), color=colour, lw=1)
                ax.plot(cell.rate, row + offset, marker, c=colour, ms=size)
            elif cell and cell.trials:
                ax.plot(cell.rate, row + offset, "<", c=colour, mfc="none")
    legend.append(Line2D([], [], c="k", marker="<", mfc="none", ls="", label="upper bound only"))

    for row in range(0, len(results), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    ax.set_yticks(range(len(results)), [CASES[case].title for case in results])
    ax.set(ylim=(len(results) - 0.5, -0.5), xscale="log")
    ax.set_xlabel("smallest bulk or tail ESS per second on one core: median and range over seeds")
    ax.grid(axis="x", color="0.85")
    figure.legend(handles=legend, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(file, dpi=130)
