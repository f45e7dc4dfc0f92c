"""Fits many data sets with one model, here or on an executor."""

from __future__ import annotations

import contextlib
import dataclasses
import queue
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent import futures
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable

from .._core.problem.errors import LaplaceError
from .._core.problem.text import listing
from .options import FitOptions
from .runtime import numerical_work, progress_bar
from .session import Session

Dataset = tuple[Mapping[str, Any], Mapping[str, Any] | None]

STAGE = "Fitting data sets"
KEPT_MODELS = 2
# Each process's own copies of the models being mapped, so that each is built there once.
_copies: dict[str, tuple[Session, FitOptions]] = {}


def _as_pair(item: Any, position: int) -> Dataset:
    data, coords = item if isinstance(item, tuple | list) and len(item) == 2 else (item, None)
    if not isinstance(data, Mapping) or not (coords is None or isinstance(coords, Mapping)):
        raise TypeError(
            f"Data set {position} must be a `pm.set_data` dictionary or a (data, coords) pair, "
            f"not {type(item).__name__}."
        )
    return data, coords


@contextlib.contextmanager
def _data_set(model: Any, dataset: Dataset) -> Iterator[None]:
    shared = [
        v for v in (*model.data_vars, *model.dim_lengths.values()) if isinstance(v, SharedVariable)
    ]
    values, coords = [v.get_value(borrow=True) for v in shared], dict(model.coords)
    try:
        pm.set_data(dict(dataset[0]), model=model, coords=dataset[1])
        yield
    finally:
        model.coords.update(coords)
        for variable, value in zip(shared, values, strict=True):
            variable.set_value(value, borrow=True)


def _failure(position: int, error: BaseException) -> LaplaceError:
    cause = "" if isinstance(error, LaplaceError) else f"{type(error).__name__}: "
    return LaplaceError(f"Data set {position} failed. {cause}{error}")


def _fit_one(key: str, pickled: bytes, position: int, dataset: Dataset, seed: int) -> Any:
    with numerical_work():
        if key not in _copies:
            _copies[key] = cloudpickle.loads(pickled)
            for stale in list(_copies)[:-KEPT_MODELS]:
                del _copies[stale]
        session, options = _copies[key]
        try:
            with _data_set(session.model, dataset):
                return session.fit(options, np.random.default_rng([seed, position]))
        except Exception as error:  # It takes this data set's place among the results.
            return _failure(position, error)


def _outcome(position: int, future: futures.Future[Any]) -> Any:
    if future.cancelled():
        return _failure(position, LaplaceError("It was cancelled."))
    error = future.exception()
    return future.result() if error is None else _failure(position, error)


@contextlib.contextmanager
def _submitted(
    executor: futures.Executor, tasks: list[tuple[Any, ...]]
) -> Iterator[Iterator[tuple[int, Any]]]:
    """Yields each task's position and outcome as it ends. Leaving early cancels the rest."""
    positions: dict[futures.Future[Any], int] = {}
    # `as_completed` would wait for ever on a future that was cancelled by shutting down its pool.
    ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    try:
        for position, task in enumerate(tasks):
            try:
                future = executor.submit(_fit_one, *task)
            except Exception as error:  # A pool that has lost a worker takes no more tasks.
                future = futures.Future()
                future.set_exception(error)
            positions[future] = position
            future.add_done_callback(ended.put)
        in_turn = (ended.get() for _ in tasks)
        yield ((positions[future], _outcome(positions[future], future)) for future in in_turn)
    finally:
        for future in positions:
            future.cancel()


def fit_each(
    session: Session,
    options: FitOptions,
    datasets: Iterable[Any],
    rng: np.random.Generator,
    executor: futures.Executor | None,
) -> list[Any]:
    if isinstance(datasets, Mapping | str) or not isinstance(datasets, Iterable):
        raise TypeError("datasets must be a list of `pm.set_data` dictionaries, one for each fit.")
    if executor is not None and not isinstance(executor, futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures executor, not {type(executor).__name__}. "
            "For Dask, pass `client.get_executor()`."
        )
    pairs = [_as_pair(item, position) for position, item in enumerate(datasets)]
    key, seed = uuid.uuid4().hex, int(rng.integers(2**63))
    pickled = cloudpickle.dumps((session, dataclasses.replace(options, progressbar=False)))
    tasks = [(key, pickled, position, pair, seed) for position, pair in enumerate(pairs)]
    results: list[Any] = [None] * len(tasks)
    with contextlib.ExitStack() as stack:
        stack.callback(_copies.pop, key, None)
        outcomes: Iterable[tuple[int, Any]] = enumerate(_fit_one(*task) for task in tasks)
        if executor is not None:
            outcomes = stack.enter_context(_submitted(executor, tasks))
        # Only now, as a pool may fork its workers while it takes tasks, and the bar has a thread.
        step = stack.enter_context(progress_bar(options.progressbar, STAGE, len(tasks)))
        for position, outcome in outcomes:
            results[position] = outcome
            step(STAGE)
    return results


def summarise(results: list[Any]) -> list[str]:
    """One reason to warn, for all the unreliable results together."""
    reasons = {
        str(position): result["diagnostics"].attrs["reasons"]
        for position, result in enumerate(results)
        if not isinstance(result, LaplaceError) and result["diagnostics"].attrs["reasons"]
    }
    if not reasons:
        return []
    first = next(iter(reasons.values()))
    return [
        f"The results for {len(reasons)} of {len(results)} data sets "
        f"({listing(list(reasons))}) are unreliable. The first: {first[0]}"
    ]
