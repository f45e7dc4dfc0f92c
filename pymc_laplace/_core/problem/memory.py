"""The one form of cache."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .errors import NoAnswerError

MOST_REMEMBERED = 24  # Entries of each cache of a `Laplace` object.

Value = TypeVar("Value")


class Memory:
    """Keeps the results of the ``most`` keys used last, and refusals as well as answers."""

    def __init__(self, most: int = MOST_REMEMBERED) -> None:
        self._most = most
        self._entries: dict[Hashable, Any] = {}

    def recall(self, key: Hashable, work: Callable[[], Value]) -> Value:
        if key not in self._entries:
            try:
                self._entries[key] = work()
            except NoAnswerError as refusal:
                # A copy, since the traceback would keep the failed work's arrays alive.
                self._entries[key] = type(refusal)(*refusal.findings)
        self._entries[key] = found = self._entries.pop(key)
        if len(self._entries) > self._most:
            del self._entries[next(iter(self._entries))]
        if isinstance(found, NoAnswerError):
            raise type(found)(*found.findings)
        return found
