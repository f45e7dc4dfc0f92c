"""The timed calls. Each runs from a built model to a returned result, with defaults.

Each imports its own package before the clock starts, as one environment need not hold them all.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.accuracy import estimated_error
from benchmarks.report import Row

OURS = "pml"
SEED = 1


def finish_imports() -> None:
    """xarray imports Dask, if installed, on building its first array. No method is charged that."""
    xr.Dataset({"values": ("index", np.zeros(1))}, {"index": [0]})


def run_pml(model: Any, **options: Any) -> tuple[Any, Row]:
    import pymc_laplace as pml

    fit = pml.fit  # the attribute loads its module lazily
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = perf_counter()
        idata = fit(model=model, random_seed=SEED, progressbar=False, **options)
        seconds = perf_counter() - start
    alarms = [str(w.message) for w in caught if issubclass(w.category, pml.ApproximationWarning)]
    return idata, {
        "seconds": seconds,
        "estimated_error": estimated_error(idata),
        "warned": bool(alarms),
        "warning": " ".join(alarms),
    }


def run_nutpie(model: Any, **options: Any) -> tuple[Any, Row]:
    import numba  # noqa: F401  (nutpie would import it while compiling)
    import nutpie

    start = perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    ready = perf_counter()
    idata = nutpie.sample(compiled, seed=SEED, progress_bar=False, **options)
    end = perf_counter()
    return idata, {
        "seconds": end - start,
        "compile_seconds": ready - start,
        "sampling_seconds": end - ready,
        "divergences": int(idata.sample_stats["diverging"].sum()),
    }


def run_fit_laplace(model: Any) -> tuple[Any, Row]:
    from pymc_extras import fit_laplace

    with model:
        start = perf_counter()
        idata = fit_laplace(random_seed=SEED, progressbar=False)
        return idata, {"seconds": perf_counter() - start}


# nutpie comes first, as its draws are the reference of a case that has no other.
METHODS: dict[str, Callable[..., tuple[Any, Row]]] = {
    "nutpie": run_nutpie,
    OURS: run_pml,
    "fit_laplace": run_fit_laplace,
}

# Options of the untimed run that fills a peer's compile cache. fit_laplace runs in full, because
# it compiles again after optimising.
WARM_UP: dict[str, Row] = {"nutpie": {"chains": 1, "tune": 5, "draws": 5}, "fit_laplace": {}}
