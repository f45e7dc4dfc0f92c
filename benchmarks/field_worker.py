"""One fit of the benchmark on large hierarchical models, in a process of its own."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant

from benchmarks.cases import corpus_cases
from benchmarks.methods import METHODS, OURS, finish_imports
from benchmarks.process import forget_peak, peak_megabytes, serve
from benchmarks.report import Row

GROUPS = ("posterior", "marginals", "moments", "diagnostics", "observed_data", "constant_data")
# TMB's intercept on a lattice is off, so the value behind the simulated data stands in for it.
SIMULATED = {"bym2_100": {"beta[0]": (-0.1, 0.0)}}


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
    forget_peak()  # Building a pm.ICAR copies its matrix several times.
    idata, row = METHODS[OURS](model)
    row["megabytes"] = peak_megabytes()
    held = sum(idata[group].nbytes for group in GROUPS if group in idata)
    held += sum(x.data.nbytes for x in ancestors(model.basic_RVs) if isinstance(x, TensorConstant))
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
        estimates |= SIMULATED.get(name, {})
        row["peer_gap"], row["error_at"] = _peer_gap(idata, estimates)
    return row


if __name__ == "__main__":
    serve(measure)
