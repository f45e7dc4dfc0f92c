"""Calls a costly Op once for each set of arguments that one fit gives it.

Differences and screens often move only coordinates that the Op does not read, and the density, its
terms and the Deterministics are all wanted at the same points.
"""

from __future__ import annotations

import contextlib
import contextvars
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._core.budget import KEPT_ELEMENTS

ENTRY_ELEMENTS = 64  # The memory of an entry besides its arrays.
ROOM = KEPT_ELEMENTS // 4  # Beyond it the calls so far are forgotten.


class _Calls:
    def __init__(self) -> None:
        self.results: dict[Hashable, list[np.ndarray]] = {}
        self.elements = 0

    def keep(self, key: Hashable, results: list[np.ndarray]) -> None:
        self.elements += (size := ENTRY_ELEMENTS + sum(x.size for x in results))
        if self.elements > ROOM:
            self.results, self.elements = {}, size
        self.results[key] = results


# It ends with the fit, because an Op may read data that change between fits.
_calls: contextvars.ContextVar[_Calls | None] = contextvars.ContextVar("calls", default=None)


@contextlib.contextmanager
def remembering_calls() -> Iterator[None]:
    token = _calls.set(_Calls())
    try:
        yield
    finally:
        _calls.reset(token)


def digest(arrays: Sequence[Any]) -> bytes:
    found = hashlib.blake2b(digest_size=16)
    for array in map(np.asarray, arrays):
        found.update(repr((array.shape, array.dtype.char)).encode())
        found.update(array.tobytes())
    return found.digest()


def once(key: Hashable, call: Callable[[], list[Any]]) -> list[Any]:
    """``call()``, which gives arrays, unless this fit has made the call that ``key`` stands for."""
    if (calls := _calls.get()) is None:
        return call()
    if (results := calls.results.get(key)) is None:
        # Copies, since an Op may write each result to the same buffer.
        calls.keep(key, results := [np.array(x) for x in call()])
    return results
