"""Runs a batch in chunks, on several cores where that pays.

Chunk boundaries never depend on the number of cores, so neither do the answers.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .machine import usable_cores
from .problem.meter import spend
from .problem.progress import check_time

THREADED_NANOSECONDS = 1e7  # Below this much work, starting threads costs more than it saves.
# Threads hand over Python's lock at each NumPy call, which can take as long as tens of calls. So
# they pay only where the arithmetic takes this many times as long as the calls.
CALLS_OUTWEIGHED = 40
MOST_THREADS = 8  # Beyond this, chunks wait for the interpreter lock and for memory.

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()
_most_threads = contextvars.ContextVar("most threads", default=MOST_THREADS)


def slices(count: int, size: int, *, whole: bool = False) -> list[slice]:
    """Pieces of ``range(count)``, none longer than ``size``. They are nearly equal, unless all but
    the last must be ``whole``."""
    pieces = max(-(-count // max(size, 1)), 1)
    if whole:
        return [slice(i * size, min((i + 1) * size, count)) for i in range(pieces)]
    return [slice(i * count // pieces, (i + 1) * count // pieces) for i in range(pieces)]


@contextlib.contextmanager
def thread_limit(count: int | None) -> Iterator[None]:
    token = _most_threads.set(min(count or MOST_THREADS, MOST_THREADS))
    try:
        yield
    finally:
        _most_threads.reset(token)


def _cores() -> int:
    return min(usable_cores(), _most_threads.get())


def run_each(
    function: Callable[[Item], Result], items: Sequence[Item], work: float
) -> list[Result]:
    """``function`` of each item, in order. ``work`` is the total, or 0 to forbid threads.

    The time limit is checked before each item.
    """

    def in_time(item: Item) -> Result:
        check_time()
        return function(item)

    if (
        len(items) < 2
        or work < THREADED_NANOSECONDS
        or getattr(_worker, "busy", False)
        or _cores() < 2
    ):
        return [in_time(item) for item in items]
    context = contextvars.copy_context()

    def quietly(item: Item) -> Result:
        with np.errstate(all="ignore"):
            return in_time(item)

    def in_worker(item: Item) -> Result:
        _worker.busy = True
        return context.copy().run(quietly, item)

    executor = ThreadPoolExecutor(min(_cores(), len(items)))
    try:
        return list(executor.map(in_worker, items))
    finally:
        executor.shutdown(cancel_futures=True)


def run_counted(
    function: Callable[[Item], Result], items: Sequence[Item], seconds: float
) -> list[Result]:
    """``run_each``, for work that is no evaluation of the model and so is not counted already."""
    spend(seconds)
    return run_each(function, items, 1e9 * seconds)
