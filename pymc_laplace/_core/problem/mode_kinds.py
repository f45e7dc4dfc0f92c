"""What the search for modes can find, beyond the kinds in ``findings``."""

from __future__ import annotations

from enum import Enum, auto


class ModeKind(Enum):
    SEARCH_FAILED = auto()
    BARELY_IDENTIFIED = auto()
    LONG_TAIL = auto()
    LABEL_SWITCHING = auto()
    MODES_UNCOUNTED = auto()
