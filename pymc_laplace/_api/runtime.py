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

from .._core.forking import exclusive, process_settings

QUIET_SECONDS = 2.0
TICK_SECONDS = 0.5
HALFWAY_SECONDS = 15.0  # With no known total, the bar is half full by then.
# NumPy copies the operands of a broadcast into buffers unless its rows are about as long. Its own
# 8192 makes that twice as slow for rows of 500 to 4000, and below 512 other work slows down.
BUFFER_ELEMENTS = 1024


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
    with exclusive(), process_settings() as settings, np.errstate(all="ignore"):
        settings.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        np.setbufsize(BUFFER_ELEMENTS)  # `errstate` puts it back.
        if gc.isenabled():
            settings.callback(gc.enable)
            gc.disable()
        yield


class _Bar:
    """Appears once the work has lasted a while. Any thread may draw it."""

    def __init__(self, stack: contextlib.ExitStack, stage: str, total: int | None) -> None:
        self._stack, self._stage, self._total = stack, stage, total
        self._started, self._steps, self._lock = time.monotonic(), 0, threading.Lock()
        self._shown: Any = None

    def step(self, stage: str) -> None:
        self._stage, self._steps = stage, self._steps + 1
        self.draw()

    def draw(self) -> None:
        elapsed = time.monotonic() - self._started
        if elapsed < QUIET_SECONDS:
            return
        with self._lock:
            if self._shown is None:
                self._shown = create_simple_progress(True, default_progress_theme)
                self._stack.enter_context(self._shown)
                self._shown.add_task(self._stage, completed=0, total=self._total or 100)
            # With no known total, the bar closes in on the end without reaching it.
            done = self._steps if self._total else 99 * elapsed / (elapsed + HALFWAY_SECONDS)
            self._shown.update(0, description=self._stage, completed=done, refresh=False)

    def finish(self) -> None:
        if self._shown is not None:
            self._shown.update(0, description="Done", completed=self._total or 100, refresh=True)


@contextlib.contextmanager
def _ticking(tick: Callable[[], None]) -> Iterator[None]:
    """From a thread of its own, since one step of a large fit can be long."""
    stopped = threading.Event()

    def run() -> None:
        while not stopped.wait(TICK_SECONDS):
            tick()

    thread = threading.Thread(target=run, name="pymc_laplace progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


@contextlib.contextmanager
def progress_bar(
    enabled: bool, first_stage: str, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Yields a function that reports one step of a named stage. Quick work shows no bar."""
    if not enabled:
        yield lambda stage: None
        return
    with contextlib.ExitStack() as stack:
        bar = _Bar(stack, first_stage, total)
        with _ticking(bar.draw):
            yield bar.step
        bar.finish()
