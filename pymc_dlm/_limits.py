"""How much memory and how many cores this process may use, also inside a container.

Linux enforces a container's limits through control groups, whose files differ between their
versions 1 and 2. Both are read, and a file that is missing sets no limit.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_CGROUPS = Path("/sys/fs/cgroup")
_PROC = Path("/proc")
_BYTES_PER_KB = 1024


class _MemoryFiles(NamedTuple):
    """Where one version of control groups reports on memory."""

    folder: str
    limit: str
    usage: str
    # Matches the lines of memory.stat that count cached files, which can be dropped at any time.
    cached: str


_MEMORY_FILES = (
    _MemoryFiles(
        folder="", limit="memory.max", usage="memory.current", cached="(?:in)?active_file"
    ),
    _MemoryFiles(
        folder="memory",
        limit="memory.limit_in_bytes",
        usage="memory.usage_in_bytes",
        cached="total_(?:in)?active_file",
    ),
)


def _control_groups(controller: str) -> list[Path]:
    """This process's groups for a controller and all groups above them, as relative paths."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 2 has one hierarchy for all controllers, and names none of them.
            if not controllers or controller in controllers.split(","):
                groups |= {Path(name), *Path(name).parents}
    return [group.relative_to(group.anchor) for group in groups]


def _sum_of_lines(path: Path, pattern: str) -> int:
    """The sum of the numbers that follow the pattern at the start of a line."""
    numbers = re.findall(rf"^{pattern}:?\s+(\d+)", path.read_text(), re.MULTILINE)
    return sum(map(int, numbers))


def _bytes_left_in_containers() -> Iterator[int]:
    """What each control group with a limit has left."""
    for group in _control_groups("memory"):
        for files in _MEMORY_FILES:
            folder = _CGROUPS / files.folder / group
            # No limit is written as "max".
            with suppress(OSError, ValueError):
                left = int((folder / files.limit).read_text())
                with suppress(OSError):
                    used = int((folder / files.usage).read_text())
                    left -= used - _sum_of_lines(folder / "memory.stat", files.cached)
                yield left


def _bytes_left_under_ulimit() -> Iterator[int]:
    """What the limits on the address space and on the data segment leave, where they are set."""
    if sys.platform == "linux":
        import resource

        for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                with suppress(OSError):
                    yield limit - _BYTES_PER_KB * _sum_of_lines(_PROC / "self/status", usage)


def _bytes_left_on_machine() -> Iterator[int]:
    """The physical memory, and the part of it that Linux counts as available."""
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if physical > 0:
            yield physical
    with suppress(OSError):
        available = _sum_of_lines(_PROC / "meminfo", "MemAvailable")
        if available > 0:
            yield _BYTES_PER_KB * available


def available_bytes() -> float:
    """The least memory that any limit leaves free; infinite if this platform reports none."""
    limits = [*_bytes_left_in_containers(), *_bytes_left_under_ulimit(), *_bytes_left_on_machine()]
    return max(min(limits, default=math.inf), 0)


def _cpu_quotas() -> Iterator[float]:
    """The limit of each control group that has one, in cores."""
    for group in _control_groups("cpu"):
        version_2 = [_CGROUPS / group / "cpu.max"]
        folder = _CGROUPS / "cpu" / group
        version_1 = [folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"]
        for files in (version_2, version_1):
            # No limit is written as "max" or -1.
            with suppress(OSError, ValueError):
                text = " ".join(file.read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def usable_cores() -> int:
    """The fewest cores that the machine, the affinity mask and a container's quota allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *map(math.ceil, _cpu_quotas())])
