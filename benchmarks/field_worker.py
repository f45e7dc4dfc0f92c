"""One fit of the benchmark on large hierarchical models, in a process of its own."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import corpus_cases
from benchmarks.methods import METHODS, OURS, finish_imports
from benchmarks.process import peak_megabytes, serve
from benchmarks.report import Row

GROUPS = ("posterior", "marginals", "moments", "diagnostics", "observed_data", "constant_data")


def _peer_gap(idata: Any, estimates: Row) -> tuple[float, str]:
    """The largest distance of a peer's estimate from our mean, in our sds."""
    gaps = {}
    for label, (estimate, _) in estimates.items():
        name, _, index = label.rstrip("]").partition("[")
        draws = np.asarray(idata["posterior"][name])
        draws = draws[..., int(index)] if index else draws
        gaps[label] = float(np.nan_to_num(abs(draws.mean() - estimate) / draws.std(), nan=np.inf))
    worst = max(gaps, key=gaps.__getitem__)
    return gaps[worst], worst


def measure(name: str, folder: str) -> Row:
    from pymc_laplace._core.marginals.table import Route

    case = corpus_cases(folder)[name]
    model = case.build()
    finish_imports()
    idata, row = METHODS[OURS](model)
    row["megabytes"] = peak_megabytes()
    held = sum(idata[group].nbytes for group in GROUPS if group in idata)
    inputs = (x for rv in model.basic_RVs for x in rv.owner.inputs)
    held += sum(getattr(getattr(x, "data", None), "nbytes", 0) for x in inputs)
    row["held_megabytes"] = held / 1e6
    routes = (x.values[..., 1] for x in idata["diagnostics"].data_vars.values())
    row["by_chains"] = any(bool((route == Route.CHAINS).any()) for route in routes)
    if case.truth:
        reference = case.truth()
        row["error"], row["error_at"] = case.score(idata, reference)
        row["allowed_error"] = 0.03 + 1.3 / (reference.get("min_ess") or np.inf) ** 0.5
    else:
        tool = json.loads(Path(folder, "fastest.json").read_text())[name]
        estimates = json.loads(Path(folder, "estimates.json").read_text())["cases"][name][tool]
        row["peer_gap"], row["error_at"] = _peer_gap(idata, estimates)
    return row


if __name__ == "__main__":
    serve(measure)
