"""Sets the evidence of several models side by side."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._compat import group, group_names
from .._core.problem.errors import ApproximationWarning
from .._core.problem.findings import RELATIVE_TOLERANCE
from .._core.problem.target import Array
from .stored import Stored
from .verdict import strings


def _observations(result: Any) -> Array:
    """Sorted, since two models may name, split or order the same data differently."""
    has_data = "observed_data" in (group_names(result) or ())
    arrays = group(result, "observed_data").data_vars.values() if has_data else ()
    return np.sort(np.concatenate([[], *(np.ravel(array).astype(float) for array in arrays)]))


def _refuse_different_data(results: Mapping[Any, Any]) -> None:
    (first, ours), *others = ((name, _observations(r)) for name, r in results.items())
    for name, theirs in others:
        # One model may hold in single precision what another holds in double.
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, 2e-7, 0, equal_nan=True):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data ({len(ours)} and "
                f"{len(theirs)} observed values), so their evidence cannot be compared. A "
                "transformed outcome is different data: put the transform in the likelihood, as "
                "`pm.LogNormal` does."
            )


def _log_prior(prior: Any, names: list[Any]) -> Array:
    if prior is None:
        return np.zeros(len(names))
    if isinstance(prior, Mapping | pd.Series):
        if set(prior.keys()) != set(names):
            raise ValueError(f"prior must name the models {names}, not {list(prior.keys())}.")
        prior = [prior[name] for name in names]
    weights = np.asarray(prior)
    if weights.dtype.kind not in "fiu" or weights.shape != (len(names),):
        raise ValueError(f"prior must hold one number for each of {names}, not {prior!r}.")
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError(f"prior must be finite, not negative and not all zero, not {prior!r}.")
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _doubts(stored: Stored) -> list[str]:
    value, error = (float(stored.attrs[key]) for key in ("log_evidence", "log_evidence_error"))
    doubts = strings(stored.attrs.get("log_evidence_caveats", []))
    if stored.verdict.verdict != "ok":
        doubts.append(f"Its fit is unreliable. {' '.join(stored.verdict.reasons[:1])}")
    if not np.isfinite(value):
        doubts.append("Its fit gives no evidence, so no model has a probability.")
    elif not error <= np.log1p(RELATIVE_TOLERANCE):
        doubts.append(f"Its log evidence has an estimated error of {error:.2g}.")
    return doubts


def compare_evidence(results: Mapping[Any, Any], prior: Any = None) -> pd.DataFrame:
    """Bayes factors and posterior probabilities of models that were fitted to the same data.

    Parameters
    ----------
    results
        ``{name: result}``, each a result of :func:`fit`.
    prior
        The models' prior probabilities, or numbers in proportion to them: ``{name: number}``, or
        a list in the order of ``results``. By default they are equal.

    Returns
    -------
    DataFrame
        One row for each model, the highest evidence first: ``log_evidence``, its estimated
        ``error``, ``log_bayes_factor`` against the first row, and the posterior ``probability``.

    Raises
    ------
    ValueError
        If the results hold different observed values.

    Warns
    -----
    ApproximationWarning
        If a fit is unreliable, or an evidence has a caveat or an error above 25%.
    """
    if not isinstance(results, Mapping) or group_names(results) is not None:
        raise TypeError("results must be a dictionary of names and results of `pml.fit`.")
    if not results:
        raise ValueError("results is empty, so there is nothing to compare.")
    names, stored = list(results), [Stored(result) for result in results.values()]
    log_prior = _log_prior(prior, names)
    _refuse_different_data(results)
    value, error = (
        np.array([float(one.attrs[key]) for one in stored])
        for key in ("log_evidence", "log_evidence_error")
    )
    pairs = zip(names, map(_doubts, stored), strict=True)
    if doubts := [f"Model {name!r}: {' '.join(found)}" for name, found in pairs if found]:
        warnings.warn(" ".join(doubts), ApproximationWarning, stacklevel=2)
    columns = {
        "log_evidence": value,
        "error": error,
        "log_bayes_factor": value - np.fmax.reduce(value),
        "probability": special.softmax(value + log_prior),
    }
    table = pd.DataFrame(columns, index=names)
    return table.sort_values("log_evidence", ascending=False, kind="stable")
