"""One timed ``pm.sample`` of a reported case, in a process that can be stopped."""

from __future__ import annotations

from pathlib import Path
from time import perf_counter

import pymc as pm

from benchmarks.cases import _load
from benchmarks.methods import SEED, finish_imports
from benchmarks.process import serve
from benchmarks.report import Row


def measure(name: str, file: str) -> Row:
    model = _load(Path(file)).CASES[name].build()
    finish_imports()
    start = perf_counter()
    pm.sample(model=model, random_seed=SEED, progressbar=False)
    return {"seconds": perf_counter() - start}


if __name__ == "__main__":
    serve(measure)
