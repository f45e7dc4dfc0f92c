"""Fits one generated model, asks it questions, and scores each answer against the truth.

An answer has an ``error``, and a ``doubt``: how far a coarser grid moves the truth on that scale.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import stats

import pymc_laplace as pml
from benchmarks import switches
from benchmarks.accuracy import PROBS, estimated_error
from benchmarks.generated.problem import COARSER, Problem, Truth
from benchmarks.generated.recipes import generate
from benchmarks.report import WITHOUT, Row, describe

# The most that a normal CDF moves for a shift of one sd, and for a unit change in the log sd.
CDF_PER_SHIFT, CDF_PER_STRETCH = stats.norm.pdf([0, 1])
LARGEST_KURTOSIS = 20  # Beyond it, the draws cannot settle a moment, or it does not exist.
# Tail areas asked for: of a parameter, which has a grid, and of a function, by the number of draws
# that lie beyond. The fewest give the area to 4%.
GRID_AREAS, DRAWS_BEYOND = (1e-2, 1e-3, 1e-4), np.array([2400, 600])
TIE = 1e-12  # Relative. A rounding guard.


def _attempt(ask: Callable[[], Any], score: Callable[[Any], Row]) -> Row:
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row = score(ask())
        except pml.LaplaceError as error:
            row = {"refusal": describe(error)}
        except Exception as error:  # A bug, which should not cost the other results.
            row = {"crash": describe(error)}
    alarms = [str(w.message) for w in caught if issubclass(w.category, pml.ApproximationWarning)]
    if "error" in row and not np.isfinite(row["error"]):
        row["error"] = float("inf")
    return row | {"warning": " ".join(alarms), "seconds": time.process_time() - started}


def _outside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.maximum(low - PROBS, PROBS - high).clip(0)


def _score_fit(idata: Any, problem: Problem, truth: Truth, coarse: Truth) -> Row:
    """The worst CDF gap, over parameters, Deterministics and what is computed afterwards."""
    errors, doubts = {}, {}
    posterior = {
        k: v.values.reshape(-1, *v.shape[2:]) for k, v in idata["posterior"].data_vars.items()
    }
    posterior |= problem.afterwards(posterior)
    for name in truth.curves:
        quantiles, draws = truth.quantiles(name, PROBS), posterior[name]
        # A curve that is flat beyond a hinge has an atom, which spans many levels.
        below, above = quantiles - (tie := TIE * np.abs(quantiles).clip(1e-100)), quantiles + tie
        gaps = _outside(*((draws[:, None] <= x).mean(axis=0) for x in (below, above)))
        errors[name] = float(gaps.max()) if np.isfinite(draws).all() else 1.0
        doubts[name] = float(_outside(coarse.cdf(name, below), coarse.cdf(name, above)).max())
    attrs = idata["diagnostics"].attrs
    worst = max(errors, key=errors.__getitem__)
    return {
        "error": errors[worst],
        "about": worst,
        "doubt": float(np.max(list(doubts.values()))),
        "estimated_error": estimated_error(idata),
        "by_chains": "chains" in attrs["answered_by"],
        "work": attrs["work"],
    }


def _relative(log_ratio: float) -> float:
    return float(abs(np.expm1(log_ratio)))


def _in_model(laplace: Any, names: Iterable[str]) -> list[str]:
    return [name for name in names if name in laplace.model.named_vars]


def _tail(laplace: Any, truth: Truth, coarse: Truth, rng: np.random.Generator) -> Row:
    name, upper = str(rng.choice(_in_model(laplace, truth.curves))), bool(rng.integers(2))
    x, cdf = truth.curves[name]
    area = rng.choice(GRID_AREAS if name in truth.parameters else DRAWS_BEYOND / len(x))
    # At a node, where the truth needs no interpolation.
    value = x[np.abs(cdf - (1 - area if upper else area)).argmin()]

    def log_area(source: Truth) -> float:
        x, cdf = source.curves[name]
        return np.interp(value, x, np.log((cdf[-1] - cdf if upper else cdf).clip(1e-300)))

    about = f"{'sf' if upper else 'cdf'}({name}, {value:.6g}) = {np.exp(log_area(truth)):.3g}"
    row = _attempt(
        lambda: (laplace.sf if upper else laplace.cdf)(name, value),
        lambda got: {"error": _relative(np.log(got) - log_area(truth)), "got": float(got)},
    )
    return row | {"about": about, "doubt": _relative(abs(log_area(coarse) - log_area(truth)))}


def _moment(laplace: Any, truth: Truth, coarse: Truth, rng: np.random.Generator) -> Row | None:
    """Scored as the CDF error that it would give a normal distribution."""
    names = _in_model(laplace, truth.draws)
    settled = [name for name in names if stats.kurtosis(truth.draws[name]) < LARGEST_KURTOSIS]
    if not settled:
        return None
    name, of_mean = str(rng.choice(settled)), bool(rng.integers(2))
    measure, sd = np.mean if of_mean else np.var, truth.draws[name].std()
    true = measure(truth.draws[name])

    def error(got: float) -> float:
        if of_mean:
            return float(CDF_PER_SHIFT * abs(got - true) / sd)
        return float(CDF_PER_STRETCH * abs(np.log(got / true)) / 2)

    question = laplace.expectation if of_mean else laplace.variance
    row = _attempt(lambda: question(name), lambda got: {"error": error(got), "got": float(got)})
    about = f"{question.__name__}({name}) = {true:.4g}"
    return row | {"about": about, "doubt": error(measure(coarse.draws[name]))}


def _evidence(laplace: Any, truth: Truth, coarse: Truth, rng: np.random.Generator) -> Row:
    true = truth.log_evidence
    row = _attempt(laplace.log_evidence, lambda got: {"error": _relative(got - true), "got": got})
    about = f"log_evidence() = {true:.3f}"
    return row | {"about": about, "doubt": _relative(coarse.log_evidence - true)}


QUESTIONS = {"tail area": _tail, "moment": _moment, "evidence": _evidence}


def assess(
    seed: int,
    index: int,
    method: str,
    report: Callable[[Row], None],
    *,
    ask: bool,
    switch_off: bool,
) -> None:
    """Reports the fit, any question, and the fit without each part that acted in it. Each is
    announced first, in case it never ends."""
    started = time.process_time()
    report({"task": "truth"})
    problem, rng = generate(seed, index), np.random.default_rng([seed, index, 2])
    truth, coarse, model = problem.truth(), problem.truth(COARSER), problem.build()

    def fit(laplace: Any, task: str, **more: Any) -> None:
        report(about := {"task": task, "model": problem.description})
        row = _attempt(
            lambda: laplace.fit(method=method, progressbar=False),
            lambda idata: _score_fit(idata, problem, truth, coarse),
        )
        report(about | row | more)

    laplace = pml.Laplace(model, random_seed=index)
    with switches.watching() as acted:
        fit(laplace, "fit", truth_seconds=time.process_time() - started)
    if ask:
        task = str(rng.choice(list(QUESTIONS), p=[0.5, 0.25, 0.25]))
        report(about := {"task": task, "model": problem.description})
        if answer := QUESTIONS[task](laplace, truth, coarse, rng):
            report(about | answer)
    for name in sorted(acted) if switch_off else ():
        with switches.without(name):
            fit(pml.Laplace(model, random_seed=index), WITHOUT + name)
