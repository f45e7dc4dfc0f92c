"""Models with discrete variables: CPU time against ``pm.sample``, and growth with the labels.

    python -m benchmarks.discrete [--cases FILE[:NAME] ...] [--iterations N]

A file holds ``CASES[name].build()``. Both methods run once to warm up, and are then timed on a
fresh copy of the model. ``pm.sample`` runs one short chain, and the rest of its default 8,000
iterations are priced at the rate that it reached after tuning.
"""

from __future__ import annotations

import argparse
import logging
import runpy
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_laplace as pml

DEFAULT_ITERATIONS = 4 * (1000 + 1000)
LABELS = (1000, 3000, 10_000)


def labelled_mixture(rows: int) -> Any:
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * (rng.random(rows) < 0.4))
    with pm.Model() as model:
        centre = pm.Normal("centre", [0, 3], 2, transform=pm.distributions.transforms.ordered)
        label = pm.Categorical("label", pm.Dirichlet("share", np.ones(2)), shape=rows)
        pm.Normal("y", centre[label], 1, observed=y)
    return model


def fit_seconds(model: Any) -> tuple[float, str]:
    started = time.process_time()
    result = pml.fit(model=model, random_seed=1, progressbar=False)
    return time.process_time() - started, result["diagnostics"].attrs["verdict"]


def sample_seconds(model: Any, iterations: int) -> float:
    clock: list[float] = []
    started, draws = time.process_time(), iterations // 2
    pm.sample(
        draws,
        tune=iterations - draws,
        chains=1,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
    )
    rate = (clock[-1] - clock[-draws]) / (draws - 1)
    return time.process_time() - started + rate * (DEFAULT_ITERATIONS - iterations)


def cases_in(specification: str) -> dict[str, Callable[[], Any]]:
    """The named case, or else all that should be answered."""
    path, _, wanted = specification.partition(":")
    cases = runpy.run_path(path)["CASES"]
    names = [name for name, case in cases.items() if getattr(case, "expect", "") == "answer"]
    return {name: cases[name].build for name in ([wanted] if wanted else names)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=[], metavar="FILE[:NAME]")
    parser.add_argument("--iterations", type=int, default=300, help="of pm.sample, tuning included")
    options = parser.parse_args()
    if not 4 <= options.iterations <= DEFAULT_ITERATIONS:
        parser.error(f"--iterations must be from 4 to {DEFAULT_ITERATIONS}")
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)

    cases = {name: build for file in options.cases for name, build in cases_in(file).items()}
    ratios = []
    print("| Model | `fit`, s | Verdict | `pm.sample`, s | Ratio |")
    print("| --- | ---: | --- | ---: | ---: |")
    for name, build in (cases or {"labelled_mixture": partial(labelled_mixture, 200)}).items():
        fit_seconds(build())
        sample_seconds(build(), 4)
        (ours, verdict), theirs = fit_seconds(build()), sample_seconds(build(), options.iterations)
        ratios.append(theirs / ours)
        print(
            f"| `{name}` | {ours:.2f} | {verdict} | {theirs:.1f} | {ratios[-1]:.0f} |", flush=True
        )
    print(f"\nMedian ratio: {statistics.median(ratios):.0f}\n")

    print("| Labels | `fit`, s | Verdict |\n| ---: | ---: | --- |")
    for rows in LABELS:
        seconds, verdict = fit_seconds(labelled_mixture(rows))
        print(f"| {rows:,} | {seconds:.2f} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
