"""The cases of the speed benchmark: its own, and those of an optional corpus folder.

A corpus folder holds ``models.py`` (``CASES[name].build()`` and ``.tier``) and ``score.py``
(``load_reference(name)`` and ``worst_cdf_error(idata, reference)``).
"""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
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
    if not corpus:
        return dict(OWN)
    models, score = (_load(Path(corpus, f"{name}.py")) for name in ("models", "score"))
    return {
        name: Case(
            case.tier, case.build, partial(score.load_reference, name), score.worst_cdf_error
        )
        for name, case in models.CASES.items()
    } | OWN


def _load(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"corpus_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
