"""The cores and memory that this process may use, which a container may set below the machine's."""

from __future__ import annotations

import contextlib
import functools
from pathlib import Path

import joblib
import psutil

# Where a container sees its own limit, under the two versions of Linux's control groups.
MEMORY_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


@functools.cache
def usable_cores() -> int:
    return int(joblib.cpu_count())


def usable_bytes() -> float:
    """The least of the machine's memory, the container's, and the address space that is allowed."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    for path in MEMORY_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such group, or "max".
            limits.append(int(path.read_text()))
    return float(min(limit for limit in limits if limit > 0))
