"""Tells whoever is waiting which stage the work has reached, and stops it at their time limit."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from .errors import NoAnswerError
from .findings import Kind, method_failure

Value = TypeVar("Value")

# Not arguments, because cached work outlives the call that began it.
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_limit: ContextVar[tuple[float, float]] = ContextVar("limit", default=(math.inf, math.inf))


class OutOfTime(Exception):
    """No refusal, so that nothing remembers it or takes it as a reason to try another way."""


@contextlib.contextmanager
def _holding(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_out_of_time() -> bool:
    return time.monotonic() > _limit.get()[0]


def check_time() -> None:
    """Raises ``OutOfTime`` past the limit."""
    if is_out_of_time():
        raise OutOfTime


def report_stage(stage: str) -> None:
    """Called many times in each stage."""
    if (listener := _listener.get()) is not None:
        listener(stage)
    check_time()


def reporting_to(listener: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    return _holding(_listener, listener)


def annotated(remark: Callable[[], str]) -> contextlib.AbstractContextManager[None]:
    """Adds the present ``remark`` to each stage that is reported."""
    listener = _listener.get()
    return _holding(_listener, listener and (lambda stage: listener(stage + remark())))


def seconds_allowed() -> float:
    return _limit.get()[1]


def past_any_limit() -> contextlib.AbstractContextManager[None]:
    """For turning finished work into an answer."""
    return _holding(_limit, (math.inf, seconds_allowed()))


@contextlib.contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Work that nothing has turned into an answer by then is refused. None sets no limit."""
    allowed = math.inf if seconds is None else seconds
    try:
        with _holding(_limit, (time.monotonic() + allowed, allowed)):
            yield
    except OutOfTime:
        raise NoAnswerError(method_failure(Kind.NO_ANSWER_IN_TIME, seconds=allowed)) from None
