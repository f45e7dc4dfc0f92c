"""Process-wide settings that hold while a fit runs, and its progress bar."""

from __future__ import annotations

import contextlib
import functools
import gc
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pymc.progress_bar import create_simple_progress, default_progress_theme
from threadpoolctl import ThreadpoolController

QUIET_SECONDS = 2.0
# PyTensor's flags, like the settings below, belong to the whole process.
_exclusive = threading.RLock()


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def numerical_work() -> Iterator[None]:
    """Everything is put back afterwards.

    BLAS gets one thread, since the fit spreads its own chunks over the cores. The cycle collector
    pauses, since one pass over PyMC's objects takes as long as a small fit. Values that are not
    finite are expected in a batch, and are dealt with where they arise.
    """
    with _exclusive, _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@contextlib.contextmanager
def progress_bar(enabled: bool, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """Yields a function that reports one step of a named stage. Quick work shows no bar."""
    started, steps = time.monotonic(), 0
    bar: Any = None
    with contextlib.ExitStack() as stack:

        def step(stage: str) -> None:
            nonlocal bar, steps
            steps += 1
            if bar is None and enabled and time.monotonic() - started > QUIET_SECONDS:
                bar = create_simple_progress(True, default_progress_theme)
                stack.enter_context(bar)
                bar.add_task(stage, completed=0, total=total or 100)
            if bar is not None:
                # With no known total, the bar closes in on the end without reaching it.
                done = steps if total else 95 * steps / (steps + 30)
                bar.update(0, description=stage, completed=done, refresh=False)

        yield step
        if bar is not None:
            bar.update(0, description="Done", completed=total or 100, refresh=True)
