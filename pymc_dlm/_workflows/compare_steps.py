"""Steps side by side on one model."""

from collections.abc import Iterable, Mapping
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from .._model.arguments import whole_number
from .._steps.methods.base import Step
from .._steps.methods.samplers import Collapsed
from .._steps.running.sweeps import spectral_ess
from .fitting.sampling import check_counts, sample


def _built(step: Any, options: dict[str, Any]) -> Any:
    if isinstance(step, type) and issubclass(step, Step):
        return step(**options)
    return step() if callable(step) else step


def compare_steps(
    steps: Iterable[Any] | Mapping[str, Any],
    *,
    model: Any = None,
    var_names: Iterable[str] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    random_seed: Any = None,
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
        One row for each (step, variable), the entries of an array apart. `ess` is ArviZ's bulk ESS
        and `esp` that per draw. `ess_ar` and `esp_ar` are the autoregressive spectral estimates.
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
    names = [x.name for x in model.free_RVs] if var_names is None else list(var_names)
    for name in set(names) - {x.name for x in model.unobserved_RVs}:
        raise ValueError(
            f"var_names has {name!r}, which is not an unobserved variable of the model."
        )
    labelled = (
        list(steps.items()) if isinstance(steps, Mapping) else [(None, step) for step in steps]
    )
    if not labelled:
        raise ValueError("steps is empty.")
    seed = np.random.default_rng(random_seed).integers(2**63)
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for label, given in labelled:
        with model:
            step = _built(given, options)
        label = label or type(step).__name__
        if any(key[0] == label for key in rows):
            raise ValueError(f"Two steps are called {label!r}. Pass a mapping to label them.")
        if isinstance(step, Step):
            # Kernels load on first use, which is not the step's speed. Tuning decides on some.
            tuning = (tune, chains) if isinstance(step, Collapsed) else (min(tune, 2), 1)
            sample(model, step, 2, *tuning, np.random.default_rng(seed))
        posterior, seconds = sample(model, step, draws, tune, chains, np.random.default_rng(seed))
        for name in names:
            values = posterior[name].to_numpy()
            for position in np.ndindex(values.shape[2:]):
                x = values[:, :, *position].astype(float)
                ess, ess_ar = float(az.ess(x)), sum(map(spectral_ess, x))
                rows[label, name + (str(list(position)) if position else "")] = {
                    "mean": x.mean(),
                    "ess": ess,
                    "esp": ess / x.size,
                    "ess_ar": ess_ar,
                    "esp_ar": ess_ar / x.size,
                    "seconds": seconds,
                    "ess_per_second": ess / seconds,
                }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["step", "variable"])
