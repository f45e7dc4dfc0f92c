"""Fits many data sets with one model, here or on an executor."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from concurrent import futures
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable

from .._core.problem.errors import LaplaceError
from .._core.problem.text import listing
from .bambi_data import translated
from .options import FitOptions
from .session import Session
from .workers import check_executor, run_tasks

Dataset = tuple[Mapping[str, Any], Mapping[str, Any] | None]
Job = Dataset | bytes | LaplaceError  # New data, a pickled model, or why there is neither.

STAGE = "Fitting data sets"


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


def _cause(error: BaseException) -> str:
    return str(error) if isinstance(error, LaplaceError) else f"{type(error).__name__}: {error}"


def _as_job(session: Session, options: FitOptions, item: Any, position: int) -> Job:
    """A DataFrame becomes a model of its own, here, since no other process has the formula."""
    setup = session.options
    if not (setup.for_bambi and isinstance(item, pd.DataFrame)):
        return _as_pair(item, position)
    if setup.formula is None:
        raise TypeError("An unpickled `Laplace` has no formula. Make a new one of the Bambi model.")
    try:
        model = setup.formula.pymc_model(item)
        options = dataclasses.replace(
            options, reported=translated(options.reported, setup.model, model)
        )
    except Exception as error:  # It takes this data set's place among the results.
        return LaplaceError(_cause(error))
    setup = dataclasses.replace(setup, model=model, intercepts={}, frame=None)
    return bytes(cloudpickle.dumps((Session(setup), options)))


def _fit_one(shared: tuple[Session, FitOptions], position: int, job: Job, seed: int) -> Any:
    if isinstance(job, LaplaceError):
        return job
    try:
        session, options = cloudpickle.loads(job) if isinstance(job, bytes) else shared
        with _data_set(session.model, ({}, None) if isinstance(job, bytes) else job):
            return session.fit(options, np.random.default_rng([seed, position]))
    except Exception as error:  # Only its words go back, since not every exception can be pickled.
        return LaplaceError(_cause(error))


def fit_each(
    session: Session,
    options: FitOptions,
    datasets: Iterable[Any],
    rng: np.random.Generator,
    executor: futures.Executor | None,
) -> list[Any]:
    if isinstance(datasets, Mapping | str | pd.DataFrame) or not isinstance(datasets, Iterable):
        raise TypeError(
            "datasets must be a list of `pm.set_data` dictionaries, one for each fit, or of "
            "DataFrames for a Bambi model."
        )
    check_executor(executor)
    seed = int(rng.integers(2**63))
    shared = session, dataclasses.replace(options, progressbar=False)
    tasks = [(k, _as_job(*shared, item, k), seed) for k, item in enumerate(datasets)]
    results = run_tasks(_fit_one, shared, tasks, executor, STAGE, options.progressbar)
    return [
        LaplaceError(f"Data set {k} failed. {_cause(x)}") if isinstance(x, BaseException) else x
        for k, x in enumerate(results)
    ]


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
