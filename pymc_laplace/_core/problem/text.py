"""Lists of names, short enough for a message."""

from __future__ import annotations

from collections.abc import Sequence


def listing(labels: Sequence[str], most: int = 4) -> str:
    names = list(dict.fromkeys(labels))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
