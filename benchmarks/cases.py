"""The cases of the speed benchmark: its own, and those of an optional corpus folder.

A corpus folder holds ``models.py`` (``CASES[name].build()`` and ``.tier``) and, for each case that
has one, ``reference/<name>.json``. A ``score.py`` may give its own ``worst_cdf_error``.
"""

from __future__ import annotations

import importlib.util
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from benchmarks import accuracy, simulated
from benchmarks.accuracy import Reference


@dataclass(frozen=True)
class Case:
    tier: str
    build: Callable[[], Any]
    truth: Callable[[], Reference] | None = None  # without one, nutpie's draws stand in
    score: Callable[[Any, Reference], tuple[float, str]] = accuracy.worst_cdf_error


OWN = {
    "exact_linear": Case("exact", simulated.linear, simulated.linear_truth),
    "exact_rates": Case("exact", simulated.poisson_rates, simulated.poisson_rates_truth),
    "exact_shares": Case("exact", simulated.shares, simulated.shares_truth),
    "tall_poisson": Case("tall", simulated.tall_poisson),
    "tall_negative_binomial": Case("tall", simulated.tall_negative_binomial),
    "tall_student_t": Case("tall", simulated.tall_student_t),
    "wide_logistic": Case("wide", partial(simulated.logistic, 10_000, 200)),
}


def all_cases(corpus: str | None) -> dict[str, Case]:
    return (corpus_cases(corpus) if corpus else {}) | OWN


def corpus_cases(corpus: str) -> dict[str, Case]:
    folder, cases = Path(corpus), {}
    for name, case in _load(folder / "models.py").CASES.items():
        path = folder / "reference" / f"{name}.json"
        cases[name] = Case(case.tier, case.build, partial(_read, path) if path.exists() else None)
    if (folder / "score.py").exists():
        score = _load(folder / "score.py").worst_cdf_error
        cases = {name: replace(case, score=score) for name, case in cases.items()}
    return cases


def _read(path: Path) -> Reference:
    reference: Reference = json.loads(path.read_text())
    return reference


def _load(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"corpus_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
