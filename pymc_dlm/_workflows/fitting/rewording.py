"""Making an error advise what the user of a workflow can do."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .builds import Build, takes_irregular

Rewordings = dict[str, str | Callable[[re.Match[str]], str]]

# The functions that a workflow calls advise arguments of their own, which its user cannot pass.
_REWORDINGS: Rewordings = {
    r"(Pass future=.*label them|Label the forecast's .*) with times=\.": (
        "The dates cannot be continued, so count the seasons in rows, with period= or in build, "
        "and leave out what reads the dates."
    ),
    r"Pass future=.*": (
        "In build, give each Regression, and each argument of a family, a pandas object that "
        "has rows for the later times too. No other argument may vary over time."
    ),
    r"Pass a function for the forecast's times, as future=.*": (
        "In build, use one of dlm.families, with pandas arguments that have the later rows too."
    ),
    r"Choose one of .* with name=\.": "The one from build must have just one.",
    # Each draw of a workflow gives up to six forecasts.
    r"(?<=Pass draws=)\d+": lambda found: str(int(found[0]) // 6),
}
IN_BUILD: Rewordings = {r"pass irregular=True\.": "give the model in build irregular=True."}


@contextmanager
def reworded(rewordings: Rewordings) -> Iterator[None]:
    """Replace these patterns in the message of an error that passes through."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        message = str(error)
        for pattern, advice in rewordings.items():
            message = re.sub(pattern, advice, message)
        if message != str(error):
            error.args = (message,)
        raise


@contextmanager
def advice_for(build: Build) -> Iterator[None]:
    """Make errors from building, fitting and forecasting advise what a workflow's user can do."""
    with reworded(_REWORDINGS if takes_irregular(build) else _REWORDINGS | IN_BUILD):
        yield
