"""Choices that are made before a fit, and that its draws may show to be wrong."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, TypeVar

from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import posterior_failure

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Choices:
    """``kept`` variables are neither drawn forward nor integrated in closed form. ``windows`` has
    the name of an unbounded variable, and the least and the greatest value to sum it over."""

    kept: frozenset[str] = frozenset()
    windows: tuple[tuple[str, tuple[int, int]], ...] = ()

    def keeping(self, names: Iterable[str]) -> Choices:
        return dataclasses.replace(self, kept=self.kept.union(names))

    def with_window(self, name: str, ends: tuple[int, int]) -> Choices:
        return dataclasses.replace(self, windows=tuple((dict(self.windows) | {name: ends}).items()))


FIRST_CHOICES = Choices()


class Revision(NoAnswerError):
    """The work must be done again with other choices. Where it cannot be, this is a refusal."""


def revision(kind: Enum, names: Iterable[str], choices: Choices, **facts: Any) -> Revision:
    return Revision(posterior_failure(kind, names, choices=choices, **facts))


def revising(work: Callable[[Choices], Value]) -> Value:
    """Always begins with the first choices, so that no answer depends on earlier ones. Each
    revision keeps one more variable or doubles a window, and too wide a window is refused."""
    choices = FIRST_CHOICES
    while True:
        try:
            return work(choices)
        except Revision as found:
            choices = found.findings[0].facts["choices"]
