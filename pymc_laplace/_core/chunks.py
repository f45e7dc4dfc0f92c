"""Runs a batch in chunks, on several cores where that pays.

Chunk boundaries never depend on the number of cores, so neither do the answers.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .budget import MOST_THREADS, THREADED_NANOSECONDS

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def slices(count: int, size: int) -> list[slice]:
    """Nearly equal pieces of ``range(count)``, none longer than ``size``."""
    pieces = max(-(-count // max(size, 1)), 1)
    return [slice(i * count // pieces, (i + 1) * count // pieces) for i in range(pieces)]


def _cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, MOST_THREADS)


def run_each(
    function: Callable[[Item], Result], items: Sequence[Item], work: float
) -> list[Result]:
    """``function`` of each item, in order. ``work`` is the total, or 0 to forbid threads."""
    if (
        len(items) < 2
        or work < THREADED_NANOSECONDS
        or getattr(_worker, "busy", False)
        or _cores() < 2
    ):
        return [function(item) for item in items]

    def quietly(item: Item) -> Result:
        _worker.busy = True
        with np.errstate(all="ignore"):
            return function(item)

    executor = ThreadPoolExecutor(min(_cores(), len(items)))
    try:
        return list(executor.map(quietly, items))
    finally:
        executor.shutdown(cancel_futures=True)
