"""Making an error advise what the user of a workflow can do.

The functions that a workflow calls advise arguments of their own, which its user cannot pass.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TypeAlias

from ..._model.advice import Advice, Message, Remedy
from .builds import Build, takes_irregular

# The words that replace each kind of advice, or a function that makes them from it.
Rewordings: TypeAlias = Mapping[Remedy, str | Callable[[Advice], str]]

# With its retry, which has three times the draws, a workflow makes this many forecasts a draw.
_MAX_FORECASTS_PER_DRAW = 6


def _fewer_draws(advice: Advice) -> str:
    draws = advice.draws // _MAX_FORECASTS_PER_DRAW
    return f"Pass draws={draws} or fewer, which counts the draws of each chain."


# For any workflow that forecasts.
_IN_A_FORECAST: Rewordings = {
    Remedy.LABEL_TIMES: (
        "The dates cannot be continued, so count the seasons in rows, with period= or in build, "
        "and leave out what reads the dates."
    ),
    Remedy.GIVE_FUTURE_VALUES: (
        "In build, give each Regression, and each argument of a family, a pandas object that "
        "has rows for the later times too. No other argument may vary over time."
    ),
    Remedy.GIVE_FUTURE_FAMILY: (
        "In build, use one of dlm.families, with pandas arguments that have the later rows too."
    ),
    Remedy.CHOOSE_DLM: "The one from build must have just one.",
    Remedy.FEWER_DRAWS: _fewer_draws,
}
# For a `build` to which the workflow does not pass `irregular`.
IRREGULAR_IN_BUILD: Rewordings = {
    Remedy.ALLOW_IRREGULAR: (
        "If the spacing is uneven on purpose, as with trading days, give the model in build "
        "irregular=True."
    ),
}
# For `auto_model` on a table of series. The user meets one series of it only in `build`.
ONE_SERIES_OF_A_TABLE: Rewordings = {
    Remedy.MARK_GAPS: (
        "Pass build=lambda y: dlm.auto_model(dlm.mark_gaps(y)) to mark skipped times as missing."
    ),
    Remedy.COMBINE_ROWS: (
        "Combine such rows, for example with "
        "build=lambda y: dlm.auto_model(y.groupby(level=0).mean())."
    ),
}


def _reword(part: str | Advice, rewordings: Rewordings) -> str | Advice:
    if not isinstance(part, Advice) or part.remedy not in rewordings:
        return part
    words = rewordings[part.remedy]
    return words(part) if callable(words) else words


@contextmanager
def reworded(rewordings: Rewordings) -> Iterator[None]:
    """Replace these kinds of advice in an error that passes through."""
    try:
        yield
    except Exception as error:
        message = error.args[0] if len(error.args) == 1 else None
        if isinstance(message, Message):
            parts = [_reword(part, rewordings) for part in message.parts]
            error.args = (Message(*parts),)
        raise


def advice_for(build: Build) -> AbstractContextManager[None]:
    """Reword the errors from building a model with `build`, fitting it and forecasting."""
    if takes_irregular(build):
        return reworded(_IN_A_FORECAST)
    return reworded({**_IN_A_FORECAST, **IRREGULAR_IN_BUILD})
