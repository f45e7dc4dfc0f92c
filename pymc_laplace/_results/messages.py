"""Puts into words what a fit cannot vouch for."""

from __future__ import annotations

import warnings

import numpy as np

from .._core.fit.estimate import Estimate
from .._core.marginals.table import Margins
from .._core.problem.errors import ApproximationWarning
from .._core.problem.findings import Findings
from .._core.problem.request import Request
from .._core.problem.target import Array
from .._core.problem.text import listing


def warn_if_unreliable(reasons: list[str], stacklevel: int) -> None:
    if reasons:
        warnings.warn(" ".join(reasons), ApproximationWarning, stacklevel=stacklevel + 1)


def error_reason(
    errors: Array, labels: list[str], request: Request, estimate: Estimate
) -> list[str]:
    """Words for the scalars whose estimated error exceeds the tolerance, if there are any."""
    order = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > request.tolerance)]
    if not order.size:
        return []
    if estimate.findings.reasons:
        advice = ""
    elif not request.adaptive:
        advice = f' method="{request.method}" does not suit this posterior; try method="auto".'
    elif errors.max() < 0.015:
        advice = " That is as far as the work budget reaches; accept a larger `tolerance`."
    elif estimate.latent.size:
        advice = (
            " The latent variables are far from normal given the rest, as when each has few "
            "observations. Use more informative priors on their scales, or `pm.sample`."
        )
    else:
        advice = (
            " The posterior is far from normal (a funnel, a curved ridge or very heavy tails), and "
            "reweighting could not repair that. Reparameterise, use more informative priors, name "
            "any random effects in `latent`, or use `pm.sample`."
        )
    return [
        f"The estimated CDF error of {listing([labels[k] for k in order])} is up to "
        f"{errors.max():.2g}, above the tolerance of {request.tolerance:g}.{advice}"
    ]


def existing_moments(margins: Margins, labels: list[str], findings: Findings) -> Array:
    """The moments, with NaN and a note for those that do not exist."""
    moments = margins.moments.copy()
    moments[:, :3][np.arange(3) >= margins.finite_moments[:, None]] = np.nan
    for count, missing in enumerate(("a mean or sd", "an sd")):
        if names := [labels[k] for k in np.flatnonzero(margins.finite_moments == count)]:
            findings.notes.append(
                f"The tails of {listing(names)} are too heavy for {missing} to exist or be "
                "computed, so that is NaN. Use quantiles."
            )
    return moments
