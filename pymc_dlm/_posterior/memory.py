"""Refusing a result that cannot fit in memory, before any work is done."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

# The rest is left for the work itself, and for whatever the user does with the result.
_USABLE = 0.9


def available_bytes() -> float:
    """The least of the limits that this platform reports; infinite if it reports none."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        free = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits.append(1024 * int(free[1]) if free else math.inf)
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_room(chains: int, draws: int, numbers: int, takes_draws: bool = True) -> None:
    """Refuse a result with this many numbers for each draw of each chain."""
    room, per_draw = _USABLE * available_bytes(), 8 * chains * numbers
    if per_draw * draws <= room:
        return
    fitting = int(room // per_draw)
    if not fitting:
        fix = "Not even one draw would fit: ask for fewer times or series."
    elif takes_draws:
        fix = f"Pass draws={fitting} or fewer, which counts the draws of each chain."
    else:
        fix = f"Thin the fit, as with idata.isel(draw=slice(None, None, {-(-draws // fitting)}))."
    raise MemoryError(
        f"The result would take {per_draw * draws / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB of "
        f"memory are available. {fix}"
    )
