"""The peak memory of this process. This needs Linux."""

import resource
from pathlib import Path


def reset_peak() -> float:
    """Reset the peak memory to the present size, and return that in MB."""
    Path("/proc/self/clear_refs").write_text("5")
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * resource.getpagesize() / 2**20


def peak() -> float:
    """Return the peak memory, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
