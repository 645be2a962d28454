"""How well a factor model mixes in one sweep, with and without interweaving its loadings."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from unittest.mock import PropertyMock, patch

import pymc as pm

from benchmarks import machine, pages
from benchmarks.columns import models, panels, runs
from benchmarks.pages import Row, figure
from pymc_dlm._steps.kinds.columns.orbits import OrbitFinder
from pymc_dlm._steps.kinds.columns.slow import SlowCoordinates
from pymc_dlm._steps.kinds.columns.sweep import WideSweep

TUNE = 500
DRAWS = 2000
SERIES = (20, 100)
FACTORS = (1, 3)
QUANTITIES = ["common variance", "mean", "V"]

# The steps have no option that turns these moves off, so the methods that plan them are patched.
_NO_ORBITS = [
    patch.object(OrbitFinder, "find_shifts", return_value=[]),
    patch.object(OrbitFinder, "find_changes_of_basis", return_value=[]),
    # With no changes of basis, a sweep would else not start from principal components.
    patch.object(WideSweep, "_has_free_loadings", PropertyMock(return_value=True), create=True),
]
_NO_COLLAPSED_UPDATES = [patch.object(SlowCoordinates, "refit", return_value=None)]
SAMPLERS = {
    "plain Gibbs": _NO_ORBITS + _NO_COLLAPSED_UPDATES,
    "interwoven": _NO_COLLAPSED_UPDATES,
    "with collapsed updates": [],
}


def _measure(model: pm.Model, sampler: str, tune: int, draws: int) -> Row:
    with ExitStack() as stack:
        for change in SAMPLERS[sampler]:
            stack.enter_context(change)
        idata, seconds = runs.single_sweeps(model, tune=tune, draws=draws)
    invariants = models.factor_invariants(models.draws_of(idata))
    ess = runs.least_ess({name: invariants[name] for name in QUANTITIES})
    return [*(f"{ess[name] / draws:.3f}" for name in QUANTITIES), figure(1000 * seconds)]


def rows(build: Callable[..., pm.Model], tune: int, draws: int) -> Iterator[Row]:
    """Yield a row for each size and sampler."""
    for m, k in product(SERIES, FACTORS):
        model = build(panels.fred(m), k)
        for sampler in SAMPLERS:
            yield [f"{m}, {k}", sampler, *_measure(model, sampler, tune, draws)]


def main() -> None:
    """Run the study and write its page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a trial run, which writes to output/")
    arguments = parser.parse_args()
    machine.use_one_core()
    runs.be_quiet()
    commit = machine.commit()
    tune, draws = (70, 50) if arguments.quick else (TUNE, DRAWS)
    runs.warm_up(partial(models.factor, panels.fred(20), 1))

    samplers = """"Plain Gibbs" draws the factors given the parameters, and the parameters given the
    factors. "Interwoven" adds the moves that shift, scale and rotate the factors together with the
    means and the loadings. "With collapsed updates" is `Auto` as it is: in tuning it may choose a
    few slow parameters, which it then also updates with the factors integrated out."""
    method = f"""Each row is one chain of `Auto(sweeps=1)` on one core, with {draws:,} draws after
    {tune}. The figures are effective draws per draw (ESP), by the smallest bulk or tail ESS over
    the columns. One below {20 / draws:.2g} rests on fewer than 20 effective draws, and shows only
    that the chain is slow. A column's common variance is that of its loadings times the factors,
    which no rotation changes. At default settings a draw takes several sweeps if one mixes slowly.
    All three samplers may start from principal components."""
    columns = ["series, factors", "sampler", *QUANTITIES, "ms a sweep"]
    captions = [models.BY_HAND, "`DynamicFactor` has its default priors, under which W is unknown."]
    builders = [models.factor_by_hand, models.factor]
    pages.publish(
        "loadings",
        "Interweaving the loadings of a factor model",
        samplers,
        method,
        panels.CREDIT,
        *[
            (caption, columns, list(rows(build, tune, draws)))
            for caption, build in zip(captions, builders, strict=True)
        ],
        folder=machine.ROOT / "output" if arguments.quick else pages.FOLDER,
        commit=commit,
    )


if __name__ == "__main__":
    main()
