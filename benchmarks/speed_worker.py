"""One run of the speed benchmark, in a process of its own."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks import accuracy
from benchmarks.cases import all_cases
from benchmarks.methods import METHODS, OURS, WARM_UP, finish_imports
from benchmarks.process import peak_megabytes, serve
from benchmarks.report import Row, describe, environment


def measure(
    name: str, method: str, corpus: str | None, stand_in: str, warm_up: bool, refit: bool
) -> Row:
    """``stand_in`` is the file in which nutpie leaves a reference for a case without one."""
    case = all_cases(corpus)[name]
    model = case.build()
    if warm_up:
        METHODS[method](model, **WARM_UP[method])
        return {}

    finish_imports()
    idata, row = METHODS[method](model)
    row["megabytes"] = peak_megabytes()
    row["draws"] = idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"]
    row["environment"] = environment()

    reference, path = None, Path(stand_in)
    if case.truth:
        reference = case.truth()
    elif method == "nutpie":
        path.parent.mkdir(parents=True, exist_ok=True)
        names = [variable.name for variable in model.free_RVs]
        path.write_text(json.dumps(accuracy.sampled_reference(idata, names)))
    elif path.exists():
        reference = json.loads(path.read_text())
        row["against_nutpie"] = True

    if reference:
        row["error"], row["error_at"] = case.score(idata, reference)
        if method == OURS:
            row |= accuracy.stored_errors(idata, reference)
    if method == OURS and refit:
        from benchmarks.refit import time_refit  # the peers' environment lacks this package

        del idata, model  # or they would count against the refit's memory cap
        try:
            row |= time_refit(case.build)
        except Exception as error:
            row["refit_failure"] = describe(error)
    return row


if __name__ == "__main__":
    serve(measure)
