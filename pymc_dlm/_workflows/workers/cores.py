"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quotas() -> Iterator[float]:
    """The CPU limits of this process's control groups and of those above them, in cores."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {Path(name), *Path(name).parents}
    for group in (group.relative_to("/") for group in groups):
        old = [_CGROUPS / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([_CGROUPS / group / "cpu.max"], old):
            # No limit is written as "max" or -1.
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join(x.read_text() for x in files).split())
                if quota > 0:
                    yield quota / period


def usable_cores() -> int:
    """The least that the machine, the affinity mask and a container's quota allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *map(math.ceil, _quotas())])
