"""Errors of a result against reference marginals.

A reference has the layout of a corpus's files: ``probs``, and under ``scalars`` the ``quantiles``
of each scalar, with its ``mean`` and ``sd`` if known. Labels are zero-based, as in ``"L[1,0]"``.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from benchmarks.report import Row

Reference = dict[str, Any]

PROBS = np.arange(1, 100) / 100
MAX_ELEMENTS = 40


def make_reference(quantiles: Mapping[str, np.ndarray]) -> Reference:
    scalars = {label: {"quantiles": values.tolist()} for label, values in quantiles.items()}
    return {"probs": PROBS.tolist(), "scalars": scalars}


def exact_reference(laws: Mapping[str, Any]) -> Reference:
    """From frozen SciPy distributions."""
    reference = make_reference({label: law.ppf(PROBS) for label, law in laws.items()})
    for label, law in laws.items():
        reference["scalars"][label].update(mean=float(law.mean()), sd=float(law.std()))
    return reference


def sampled_reference(idata: Any, names: Iterable[str]) -> Reference:
    """From draws. A long variable keeps evenly spaced elements, which limits the worst noise."""
    draws = {}
    for name in names:
        values = np.asarray(idata.posterior[name])
        positions = list(np.ndindex(values.shape[2:]))
        for position in positions[:: -(-len(positions) // MAX_ELEMENTS)]:
            label = f"{name}[{','.join(map(str, position))}]" if position else name
            draws[label] = values[(..., *position)]
    reference = make_reference({label: np.quantile(x, PROBS) for label, x in draws.items()})
    for label, x in draws.items():
        reference["scalars"][label].update(mean=float(x.mean()), sd=float(x.std()))
    return reference


def worst_cdf_error(idata: Any, reference: Reference) -> tuple[float, str]:
    """The largest gap between the CDF of the draws and the reference, and the scalar it is in."""
    gaps = {}
    for label, scalar in reference["scalars"].items():
        name, position = _split(label)
        draws = idata.posterior[name].values[(..., *position)].reshape(-1, 1)
        below = (draws <= np.asarray(scalar["quantiles"])).mean(axis=0)
        gaps[label] = np.abs(below - reference["probs"]).max() if np.isfinite(draws).all() else 1
    worst = max(gaps, key=gaps.__getitem__)
    return float(gaps[worst]), worst


def stored_errors(idata: Any, reference: Reference) -> Row:
    """The worst gaps of the ``marginals`` and ``moments`` groups, each with its scalar.

    A CDF that is not finite has error 1. Moments need not exist, so missing ones are listed.
    """
    gaps: dict[str, dict[str, float]] = {"stored_error": {}, "mean_gap": {}, "sd_gap": {}}
    for label, scalar in reference["scalars"].items():
        name, position = _split(label)
        # Large Deterministics may be left out of these groups.
        if name in idata.marginals.data_vars:
            curves = idata.marginals[name]
            x, cdf = (curves.sel(marginal_curve=c).values[position] for c in ("x", "cdf"))
            below = np.interp(scalar["quantiles"], x, cdf, left=0, right=1)
            gap = np.abs(below - reference["probs"]).max()
            gaps["stored_error"][label] = gap if np.isfinite([x, cdf]).all() else 1
        if name in idata.moments.data_vars:
            moments = idata.moments[name]
            mean, sd = (moments.sel(moment_name=m).values[position] for m in ("mean", "sd"))
            if np.isfinite([mean, sd]).all():
                gaps["mean_gap"][label] = abs(mean - scalar["mean"]) / scalar["sd"]
                gaps["sd_gap"][label] = abs(sd / scalar["sd"] - 1)
    row: Row = {
        "without_stored_cdf": len(reference["scalars"]) - len(gaps["stored_error"]),
        "without_moments": [k for k in reference["scalars"] if k not in gaps["mean_gap"]],
    }
    for measure, by_label in gaps.items():
        if by_label:
            worst = list(by_label)[np.argmax(list(by_label.values()))]  # a NaN counts as worst
            row |= {measure: float(by_label[worst]), f"{measure}_at": worst}
    return row


def estimated_error(idata: Any) -> float | None:
    """The largest ``cdf_error`` that a fit reports for itself."""
    variables = idata.diagnostics.data_vars.values()
    errors = np.concatenate([v.sel(diagnostic_name="cdf_error").values.ravel() for v in variables])
    return None if np.isnan(errors).all() else float(np.nanmax(errors))


def _split(label: str) -> tuple[str, tuple[int, ...]]:
    name, _, index = label.partition("[")
    return name, tuple(int(i) for i in index.rstrip("]").split(",") if i)
