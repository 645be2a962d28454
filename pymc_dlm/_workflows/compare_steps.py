"""`compare_steps`: several step methods side by side on one model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from .._kernels.runtime.jit import Array
from .._model.arguments import whole_number
from .._steps.methods.base import Step
from .._steps.methods.samplers import Collapsed
from .._steps.running.sweeps import spectral_ess
from .._types import RandomSeed
from .fitting.sampling import StepMethods, TimedPosterior, sample
from .inputs import check_counts

# Step methods, or a class or a function that makes them.
StepSource: TypeAlias = StepMethods | Callable[..., StepMethods]


def _make_step(source: StepSource, /, **options: Any) -> StepMethods:
    if isinstance(source, type) and issubclass(source, Step):
        return source(**options)
    return source() if callable(source) else source


def _read_var_names(var_names: Iterable[str] | None, model: pm.Model) -> list[str]:
    if var_names is None:
        return [variable.name for variable in model.free_RVs]
    names = list(var_names)
    unobserved = {variable.name for variable in model.unobserved_RVs}
    unknown = [name for name in names if name not in unobserved]
    if unknown:
        raise ValueError(
            f"var_names has {unknown[0]!r}, which is not an unobserved variable of the model."
        )
    return names


def _warm_up(model: pm.Model, step: Step, tune: int, chains: int, seed: int) -> None:
    """Load the step's kernels. They load on first use, which is no part of its speed."""
    # Only a collapsed step needs its whole tuning, which decides on some of its kernels.
    if not isinstance(step, Collapsed):
        tune = min(tune, 2)
        chains = 1
    sample(model, step, draws=2, tune=tune, chains=chains, rng=np.random.default_rng(seed))


def _measure_scalar(draws: Array, seconds: float) -> dict[str, float]:
    """A row of the table, for the draws of one scalar, (chain, draw)."""
    ess = float(az.ess(draws))
    ess_ar = sum(spectral_ess(chain) for chain in draws)
    return {
        "mean": draws.mean(),
        "ess": ess,
        "esp": ess / draws.size,
        "ess_ar": ess_ar,
        "esp_ar": ess_ar / draws.size,
        "seconds": seconds,
        "ess_per_second": ess / seconds,
    }


def _measure_run(run: TimedPosterior, names: list[str]) -> dict[str, dict[str, float]]:
    """A row for each entry of these variables, by a name such as "V" or "beta[0]"."""
    rows = {}
    for name in names:
        values = run.posterior[name].to_numpy()
        for position in np.ndindex(values.shape[2:]):
            entry = f"{name}{list(position)}" if position else name
            rows[entry] = _measure_scalar(values[:, :, *position].astype(float), run.seconds)
    return rows


def compare_steps(
    steps: Iterable[StepSource] | Mapping[str, StepSource],
    *,
    model: pm.Model | None = None,
    var_names: Iterable[str] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    random_seed: RandomSeed = None,
    **options: Any,
) -> pd.DataFrame:
    """Run several steps on one model, on one core, and measure how well each mixes.

    Parameters
    ----------
    steps : list, or mapping from labels
        Step classes, functions that return a step or a list of steps, or steps already built.
        PyMC's own are welcome.
    model : pymc.Model, optional
    var_names : list of str, optional
        The variables to report; by default, the free ones.
    draws, tune, chains, random_seed
        As for `pm.sample`.
    **options
        Passed to each step class of this package, such as `sweeps=1`.

    Returns
    -------
    pandas.DataFrame
        One row for each (step, variable), where each entry of an array counts as a variable. `ess`
        is ArviZ's bulk effective sample size, and `esp` is that per draw. `ess_ar` and `esp_ar` are
        the autoregressive spectral estimates of the same.
        `seconds` and `ess_per_second` count tuning but not compiling. They include PyMC's cost per
        draw only when a step needs `pm.sample`: when it is not ours, or leaves variables to others.

    Examples
    --------
    >>> table = dlm.compare_steps([dlm.StateSampler, dlm.Auto], model=model)
    >>> table["ess_per_second"].unstack().shape
    (2, 2)
    """
    check_counts(draws=draws, tune=tune, chains=chains)
    whole_number(draws, "draws", least=2)
    model = pm.modelcontext(model)
    names = _read_var_names(var_names, model)
    sources: list[tuple[str | None, StepSource]]
    if isinstance(steps, Mapping):
        sources = list(steps.items())
    else:
        sources = [(None, source) for source in steps]
    if not sources:
        raise ValueError("steps is empty.")
    # Every step gets the same seed.
    seed = int(np.random.default_rng(random_seed).integers(2**63))

    rows: dict[tuple[str, str], dict[str, float]] = {}
    for given_label, source in sources:
        with model:
            step = _make_step(source, **options)
        label = given_label or type(step).__name__
        if any(label == earlier_label for earlier_label, _ in rows):
            raise ValueError(f"Two steps are called {label!r}. Pass a mapping to label them.")
        if isinstance(step, Step):
            _warm_up(model, step, tune, chains, seed)
        run = sample(model, step, draws, tune, chains, np.random.default_rng(seed))
        for entry, row in _measure_run(run, names).items():
            rows[label, entry] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["step", "variable"])
