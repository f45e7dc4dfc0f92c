"""Tells whoever is waiting which stage the work has reached."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# Not an argument, because cached work outlives the call that began it, and so its progress bar.
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def report_stage(stage: str) -> None:
    """Called many times in each stage."""
    if (listener := _listener.get()) is not None:
        listener(stage)


@contextlib.contextmanager
def reporting_to(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
