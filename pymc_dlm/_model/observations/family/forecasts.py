"""A family at the times of a forecast: its arguments there, and draws from it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import TruncationError

from ...._graph.tracer import Examples, Tracer, is_fixed
from ...._kernels.runtime.jit import Array
from ...._types import ArrayOrTensor
from ...advice import Advice, Message, Remedy
from ...arguments import shape_of
from ...tables.alignment import has_rows
from ..protocol import FutureArgument, Horizon
from .bound import BoundFamily
from .fitted import FittedFamily
from .named import FromFunction

# A count that PyMC draws beyond this size may have overflowed.
_LARGEST_INTEGER = 2.0**62


def future_arguments(family: FittedFamily, times: pd.Index | None) -> dict[str, FutureArgument]:
    """The arguments of a named family. A function has none, but can be replaced as a whole."""
    bound = family.bound
    if isinstance(bound.family, FromFunction):
        return {"family": FutureArgument(is_needed=False)}
    return {
        name: FutureArgument(
            is_needed=_varies(value, bound.axis),
            may_hold_rows=True,
            held=_table_reaching(family, name, times),
        )
        for name, value in bound.arguments.items()
    }


def _varies(value: ArrayOrTensor, time_axis: int) -> bool:
    """Whether an argument changes over time, or may do so."""
    shape = shape_of(value)
    if len(shape) < -time_axis or shape[time_axis] == 1:
        return False
    return not is_fixed(value) or bool(np.ptp(Tracer()(value), time_axis).any())


def _table_reaching(
    family: FittedFamily, name: str, times: pd.Index | None
) -> pd.Series | pd.DataFrame | None:
    """An argument as the user gave it, if that is a pandas object with rows for these times."""
    value = family.bound.family._arguments[name]
    if not isinstance(value, pd.Series | pd.DataFrame):
        return None
    if times is None or not family.fit.has_labelled_times:
        return None
    return value if has_rows(value.index, times, name) else None


def family_ahead(family: FittedFamily, horizon: Horizon) -> BoundFamily:
    """The family over a forecast's times. An argument that was not given keeps its value."""
    bound = family.bound
    no_data = np.full(family.shape(horizon.steps), np.nan)
    if "family" in horizon.given:
        return BoundFamily.read(horizon.given["family"], no_data, (), is_vector=bound.is_vector)
    if isinstance(bound.family, FromFunction):
        _require_any_length(family)
    later = bound
    for name, value in bound.arguments.items():
        if name in horizon.given:
            later = later.with_argument(name, horizon.given[name], f"future[{name!r}]", no_data)
        elif value.ndim >= -bound.axis:
            first = value[..., 0, None] if bound.is_vector else value[..., 0, None, :]
            later = replace(later, arguments=later.arguments | {name: first})
    return later


def _require_any_length(family: FittedFamily) -> None:
    """Refuse a user's function that holds arrays with one value for each of the data's times."""
    fit = family.fit
    # One time more than the data, since those arrays could happen to fit the forecast's length.
    longer = np.ones(family.shape(fit.T + 1))
    try:
        logp = pm.logp(family.bound.dist(pt.constant(longer / 2)), longer, warn_rvs=False)
        # The length of pm.Data shows only in an evaluation.
        Examples(model=fit.model)(family.in_model(logp))
    except ValueError as error:
        cause = f"The family of {fit.name!r} holds values for the data's own times."
        text = "Pass a function for the forecast's times, as future={'family': ...}."
        raise ValueError(Message(cause, Advice(Remedy.GIVE_FUTURE_FAMILY, text))) from error


def draw_observations(
    family: FittedFamily, later: BoundFamily, signal: Array, rng: np.random.Generator
) -> Array:
    """One draw from `later` for each draw of the signal."""
    # PyMC's own sampler is quicker than our draws of floats, so it serves unless it fails.
    with suppress(ValueError, TruncationError):
        values = family.over_draws(later.dist, signal, rng)
        if (np.abs(values) < _LARGEST_INTEGER).all():
            return values
    try:
        return family.over_draws(later.variable, signal, rng)
    except (ValueError, TruncationError) as error:
        raise ValueError(
            f"The family of {family.fit.name!r} could not be drawn from, at signals from "
            f"{signal.min():.3g} to {signal.max():.3g}: {str(error).splitlines()[0]}"
        ) from error
