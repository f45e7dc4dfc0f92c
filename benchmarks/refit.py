"""The time of a refit to new data, so that nothing cached for the first data set is of use."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace

import pymc_laplace as pml
from benchmarks.methods import SEED
from benchmarks.report import Row, describe

# Under flat priors a simulated data set may have no posterior, as when its classes are separated.
ATTEMPTS = 10


def time_refit(build: Callable[[], pm.Model]) -> Row:
    """Fit, set the outcomes to one posterior predictive draw, and time the second fit.

    Predictors, lagged outcomes among them, stay as they were. A data set that is refused is
    counted, and replaced by the next.
    """
    model = build()
    if not model.observed_RVs:
        return {"refit_skipped": "no new data: the model has no observed variable"}
    containers = _hold_outcomes_as_data(model)
    approx = pml.Laplace(model, random_seed=SEED)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pml.ApproximationWarning)  # read from the verdict
        first = approx.fit(progressbar=False)
        for attempt in range(ATTEMPTS):
            try:
                outcomes = _simulate_outcomes(model, first, attempt)
            except NotImplementedError as error:
                return {"refit_skipped": f"no new data: {describe(error)}"}
            for container, outcome in zip(containers, outcomes, strict=True):
                pm.set_data({container.name: outcome}, model=model)
            start = perf_counter()
            try:
                second = approx.fit(progressbar=False)
            except pml.LaplaceError:
                if attempt == ATTEMPTS - 1:
                    raise
            else:
                seconds = perf_counter() - start
                break

    if not _differ(first, second, "observed_data", model.observed_RVs):
        raise RuntimeError("the refit was given the same data as the first fit")
    if not _differ(first, second, "posterior", model.free_RVs):
        raise RuntimeError("the refit returned the draws of the first fit")
    return {
        "refit_seconds": seconds,
        "refit_refusals": attempt,
        "refit_verdict": second["diagnostics"].attrs["verdict"],
    }


def _hold_outcomes_as_data(model: pm.Model) -> list[Any]:
    """Put each observed value in a ``pm.Data``. In place, as PyMC copies no model with initvals."""
    containers = []
    for variable in model.observed_RVs:
        old = model.rvs_to_values[variable]
        values = old.get_value() if hasattr(old, "get_value") else old.eval(mode="FAST_COMPILE")
        with model:
            container = pm.Data(f"{variable.name}_outcomes", values, shape=values.shape)
        new = variable.type.filter_variable(container.astype(variable.dtype))
        del model.values_to_rvs[old]
        model.rvs_to_values[variable] = variable.tag.observations = new
        model.values_to_rvs[new] = variable
        containers.append(container)
    return containers


def _simulate_outcomes(model: pm.Model, result: Any, draw: int) -> list[np.ndarray]:
    point = {
        v: v.type.make_constant(result["posterior"][v.name].values[0, draw]) for v in model.free_RVs
    }
    outcomes = clone_replace(list(model.observed_RVs), point)
    return list(pm.draw(outcomes, random_seed=SEED + draw, mode="FAST_COMPILE"))


def _differ(first: Any, second: Any, group: str, variables: list[Any]) -> bool:
    return any(
        not np.array_equal(first[group][v.name], second[group][v.name], equal_nan=True)
        for v in variables
    )
