"""Refusing a result that cannot fit in memory, before any work is done."""

import math
from typing import NamedTuple

from .._limits import available_bytes
from .._model.advice import Advice, Message, Remedy

# The rest is left for Python's own objects, and for whatever the user does with the result.
_USABLE_SHARE = 0.9
# Advice stays a little under the limit, which will have moved by the time that it is followed.
_ADVISED_SHARE = 0.98


class Need(NamedTuple):
    """The memory that some work takes, in bytes. A draw counts all the chains."""

    result_per_draw: float
    peak_per_draw: float
    fixed: float


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def _advice(need: Need, usable: float, draws: int, *, takes_draws: bool) -> str | Advice:
    """How to ask for work that fits in the usable bytes."""
    fitting = int((_ADVISED_SHARE * usable - need.fixed) // need.peak_per_draw)
    if fitting < 1:
        return "Not even one draw would fit: ask for fewer times or series."
    if takes_draws:
        text = f"Pass draws={fitting} or fewer, which counts the draws of each chain."
        return Advice(Remedy.FEWER_DRAWS, text, draws=fitting)
    stride = math.ceil(draws / fitting)
    return f"Thin the fit, as with idata.isel(draw=slice(None, None, {stride}))."


def check_memory(need: Need, draws: int, *, takes_draws: bool = True) -> None:
    """Refuse work on this many draws of each chain if it does not fit, and say how many would.

    `takes_draws` says whether the user's function has the argument `draws`.
    """
    usable = _USABLE_SHARE * available_bytes()
    peak = need.fixed + need.peak_per_draw * draws
    if peak <= usable:
        return
    taken = _gigabytes(need.result_per_draw * draws)
    if _gigabytes(peak) != taken:
        taken += f", or {_gigabytes(peak)} while it is made"
    cause = f"The result would take {taken}, and {_gigabytes(usable)} of memory are available."
    raise MemoryError(Message(cause, _advice(need, usable, draws, takes_draws=takes_draws)))
