"""Runs tasks in turn or on an executor, with one copy of what they share in each process."""

from __future__ import annotations

import contextlib
import functools
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import cloudpickle

from .._core.problem.errors import LaplaceError
from .runtime import numerical_work, progress_bar

KEPT_COPIES = 2
# Each process's own copies of the models at work, so that each is built there once.
_copies: dict[str, Any] = {}


def check_executor(executor: Any) -> None:
    if executor is not None and not isinstance(executor, futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor, not {type(executor).__name__}. "
            "For Dask, pass `client.get_executor()`."
        )


def _run_one(key: str, pickled: bytes, *task: Any) -> Any:
    with numerical_work():
        if key not in _copies:
            _copies[key] = cloudpickle.loads(pickled)
            for stale in list(_copies)[:-KEPT_COPIES]:
                del _copies[stale]
        return _copies[key](*task)


def _outcome(future: futures.Future[Any]) -> Any:
    if future.cancelled():
        return LaplaceError("It was cancelled.")
    return future.exception() or future.result()


@contextlib.contextmanager
def _submitted(
    executor: futures.Executor, calls: list[tuple[Any, ...]]
) -> Iterator[Iterator[tuple[int, Any]]]:
    """Yields each call's position and outcome as it ends. Leaving early cancels the rest."""
    positions: dict[futures.Future[Any], int] = {}
    # `as_completed` would wait for ever on a future that was cancelled by shutting down its pool.
    ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    try:
        for position, call in enumerate(calls):
            try:
                future = executor.submit(_run_one, *call)
            except Exception as error:  # A pool that has lost a worker takes no more tasks.
                future = futures.Future()
                future.set_exception(error)
            positions[future] = position
            future.add_done_callback(ended.put)
        in_turn = (ended.get() for _ in calls)
        yield ((positions[future], _outcome(future)) for future in in_turn)
    finally:
        for future in positions:
            future.cancel()


def run_tasks(
    work: Callable[..., Any],
    shared: Any,
    tasks: Sequence[tuple[Any, ...]],
    executor: futures.Executor | None,
    stage: str,
    progressbar: bool,
) -> list[Any]:
    """``work(copy of shared, *task)`` for each task, in order.

    A task that an executor lost or cancelled has the exception in its place.
    """
    key, pickled = uuid.uuid4().hex, cloudpickle.dumps(functools.partial(work, shared))
    calls: list[tuple[Any, ...]] = [(key, pickled, *task) for task in tasks]
    results: list[Any] = [None] * len(calls)
    with contextlib.ExitStack() as stack:
        stack.callback(_copies.pop, key, None)
        outcomes: Iterator[tuple[int, Any]] = enumerate(_run_one(*call) for call in calls)
        if executor is not None:
            outcomes = stack.enter_context(_submitted(executor, calls))
        # Only now, as a pool may fork its workers while it takes tasks, and the bar has a thread.
        step = stack.enter_context(progress_bar(progressbar, stage, len(calls)))
        for position, outcome in outcomes:
            results[position] = outcome
            step(stage)
    return results
