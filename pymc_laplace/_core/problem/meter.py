"""Counts work, and runs a computation in slices of it.

Work is in nominal seconds. It is worked out from the sizes of things and never read from a clock,
so a seed fixes the result on any machine, however busy.
"""

from __future__ import annotations

import contextvars
import enum
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

from greenlet import getcurrent, greenlet

from .errors import NoAnswerError
from .memory import Memory
from .progress import check_time

Value = TypeVar("Value")

TICKS = 10**9  # In a second. Whole numbers add up alike in whatever order threads report them.


class Meter:
    """The work of one computation, which also counts for any ``parent`` that it is a part of."""

    def __init__(self, parent: Meter | None = None) -> None:
        self._parent, self._ticks, self._lock = parent, 0, threading.Lock()
        self.paid_for: set[Hashable] = parent.paid_for if parent else set()

    @property
    def spent(self) -> float:
        return self._ticks / TICKS

    def add(self, seconds: float) -> None:
        with self._lock:
            self._ticks += round(seconds * TICKS)
        if self._parent:
            self._parent.add(seconds)


# Not an argument, because remembered work outlives the fit that began it.
_meter: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)


def spend(seconds: float) -> None:
    """Counts work that is about to be done. This is where a slice, or the time allowed, ends."""
    if meter := _meter.get():
        meter.add(seconds)
    check_time()


def _run_on(meter: Meter, work: Callable[[], Value]) -> Value:
    token = _meter.set(meter)
    try:
        return work()
    finally:
        _meter.reset(token)


def measured(work: Callable[[], Value]) -> tuple[Value, float]:
    """The result of ``work``, and the nominal seconds that it took."""
    meter = Meter(_meter.get())
    return _run_on(meter, work), meter.spent


def recall_and_pay(memory: Memory, key: Hashable, work: Callable[[], Value]) -> Value:
    """A fit pays once for remembered work, so that it decides as if it had done that work itself.

    ``work`` must not recall anything, or that would be paid for twice.
    """
    paid_for = meter.paid_for if (meter := _meter.get()) else set()

    def outcome() -> Value | NoAnswerError:
        paid_for.add(key)
        try:
            return work()
        except NoAnswerError as refusal:
            # A copy, since the traceback would keep the failed work's arrays alive.
            return type(refusal)(*refusal.findings)

    found, seconds = memory.recall(key, lambda: measured(outcome))
    if key not in paid_for:
        paid_for.add(key)
        spend(seconds)
    if isinstance(found, NoAnswerError):
        raise type(found)(*found.findings)
    return found


class Halt(enum.Enum):
    SUSPENDED = enum.auto()  # Its slice is used up.
    FINISHED = enum.auto()


class Task(Meter, Generic[Value]):
    """A generator that is suspended in mid-step once its slice is spent, and later goes on.

    Each step runs in a greenlet, so the numerical code needs no state of its own for this. Whether
    a step ends within a slice depends on its work alone, and not on where it was suspended.
    """

    def __init__(self, steps: Iterator[Value]) -> None:
        super().__init__(_meter.get())
        self._steps, self._limit, self._thread = steps, math.inf, threading.get_ident()
        self._step: greenlet | None = None
        self._suspended: greenlet | None = None  # The step itself, or a task within it.

    def add(self, seconds: float) -> None:
        super().add(seconds)
        # A thread that shares the work cannot be suspended. The step's own next call will be.
        if threading.get_ident() == self._thread:
            self._wait_for_slice()

    def _wait_for_slice(self) -> None:
        while self.spent > self._limit:
            assert self._step and self._step.parent is not None
            self._suspended = getcurrent()
            self._step.parent.switch(Halt.SUSPENDED)

    def advance(self, limit: float) -> Value | Halt:
        """The generator's next value, unless the work in all passes ``limit`` first."""
        self._limit, suspended, self._suspended = limit, self._suspended, None
        if suspended is not None:
            return suspended.switch()
        self._step = greenlet(self._take_step)
        self._step.gr_context = contextvars.copy_context()
        return self._step.switch()

    def _take_step(self) -> Value | Halt:
        """It waits at its end too, in case threads have taken it past the limit."""
        try:
            found = _run_on(self, lambda: next(self._steps, Halt.FINISHED))
        except NoAnswerError:
            self._wait_for_slice()
            raise
        self._wait_for_slice()
        return found

    def close(self) -> None:
        """Unwinds a suspended step, which frees its arrays."""
        self._limit = math.inf
        if self._step:
            self._step.throw()
        self._step = self._suspended = None
