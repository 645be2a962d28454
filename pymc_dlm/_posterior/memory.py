"""Refusing a result that cannot fit in memory, before any work is done."""

from typing import NamedTuple

from .._limits import available_bytes

# The rest is left for Python's own objects, and for whatever the user does with the result.
_USABLE = 0.9


class Need(NamedTuple):
    """In bytes. A draw counts all the chains."""

    result_per_draw: float
    peak_per_draw: float
    fixed: float


def check_room(need: Need, draws: int, takes_draws: bool = True) -> None:
    """Refuse work on this many draws of each chain, and say how many would fit."""
    room = _USABLE * available_bytes()
    peak = need.fixed + need.peak_per_draw * draws
    if peak <= room:
        return
    # A little under the limit, which will have moved by the time that the advice is followed.
    fitting = int((0.98 * room - need.fixed) // need.peak_per_draw)
    if fitting < 1:
        fix = "Not even one draw would fit: ask for fewer times or series."
    elif takes_draws:
        fix = f"Pass draws={fitting} or fewer, which counts the draws of each chain."
    else:
        fix = f"Thin the fit, as with idata.isel(draw=slice(None, None, {-(-draws // fitting)}))."
    result, most = (f"{size / 1e9:,.1f} GB" for size in (need.result_per_draw * draws, peak))
    taken = result if most == result else f"{result}, or {most} while it is made"
    raise MemoryError(
        f"The result would take {taken}, and {room / 1e9:,.1f} GB of memory are available. {fix}"
    )
