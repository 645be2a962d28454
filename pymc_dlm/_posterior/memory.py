"""Refusing a result that cannot fit in memory, before any work is done."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# The rest is left for Python's own objects, and for whatever the user does with the result.
_USABLE = 0.9
_CGROUPS, _PROC = Path("/sys/fs/cgroup"), Path("/proc")
# For each version of control groups: the folder, the limit, the use, and the part of that use
# which is only a cache of files.
_CONTROLLERS = (
    ("", "memory.max", "memory.current", "(?:in)?active_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
)


class Need(NamedTuple):
    """In bytes. A draw counts all the chains."""

    result_per_draw: float
    peak_per_draw: float
    fixed: float


def _total(path: Path, name: str) -> int:
    """The sum of the numbers that follow a name at the start of a line."""
    return sum(map(int, re.findall(rf"^{name}:?\s+(\d+)", path.read_text(), re.MULTILINE)))


def _left_in_containers() -> Iterator[int]:
    """What this process's control groups, and those above them, have left."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                groups |= {Path(name), *Path(name).parents}
    for group in groups:
        for root, limit, use, cached in _CONTROLLERS:
            folder = _CGROUPS / root / group.relative_to(group.anchor)
            # No limit is written as "max".
            with suppress(OSError, ValueError):
                left = int((folder / limit).read_text())
                with suppress(OSError):
                    left -= int((folder / use).read_text()) - _total(folder / "memory.stat", cached)
                yield left


def _left_under_ulimit() -> Iterator[int]:
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                with suppress(OSError):
                    yield limit - 1024 * _total(_PROC / "self/status", used)


def available_bytes() -> float:
    """The least that any limit leaves free; infinite if this platform reports none."""
    limits = [math.inf, *_left_in_containers(), *_left_under_ulimit()]
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits.append(physical if physical > 0 else math.inf)
    with suppress(OSError):
        limits.append(1024 * _total(_PROC / "meminfo", "MemAvailable") or math.inf)
    return max(min(limits), 0)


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
