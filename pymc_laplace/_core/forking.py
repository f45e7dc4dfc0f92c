"""Lets a process that was forked during a fit start afresh.

Only the forking thread lives on in the child. The others' locks would stay held there, and their
changes to process-wide settings would never be undone.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

_changes: list[tuple[int, contextlib.ExitStack]] = []
_lock = threading.RLock()


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Fits take turns, since their settings belong to the whole process."""
    with _lock:
        yield


@contextlib.contextmanager
def process_settings() -> Iterator[contextlib.ExitStack]:
    """A stack for changes to the whole process."""
    with contextlib.ExitStack() as stack:
        change = (threading.get_ident(), stack)
        _changes.append(change)
        try:
            yield stack
        finally:
            _changes.remove(change)


def _free_cached_properties() -> None:
    """Python 3.11 gives each ``cached_property`` one lock, which all instances share."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{package}.")]
    classes = {x for module in modules for x in vars(module).values() if isinstance(x, type)}
    attributes: list[Any] = [attribute for x in classes for attribute in vars(x).values()]
    for attribute in attributes:
        if isinstance(attribute, functools.cached_property) and hasattr(attribute, "lock"):
            attribute.lock = threading.RLock()


def _start_afresh() -> None:
    global _lock
    if _changes and _changes[0][0] == threading.get_ident():
        return  # The fit itself forked, and goes on in the child.
    _lock = threading.RLock()
    if _changes:
        _free_cached_properties()
    while _changes:
        _changes.pop()[1].close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
