"""What an estimate's errors and moments add to its findings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..marginals.table import Margins, Route
from ..problem.findings import Finding, Kind, failures, note, route_failure
from ..problem.request import Request
from ..problem.target import Array
from .estimate import Estimate


def above_tolerance(estimate: Estimate, labels: Sequence[str], request: Request) -> list[Finding]:
    """The scalars whose estimated error exceeds the tolerance, if there are any."""
    errors = estimate.cdf_error
    order = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > request.tolerance)]
    if not order.size:
        return []
    finding = route_failure(
        Kind.ABOVE_TOLERANCE,
        [labels[k] for k in order],
        error=errors.max(),
        tolerance=request.tolerance,
        method=request.method,
        by_chains=bool((estimate.margins.route == Route.CHAINS).any()),
        nested=bool(estimate.latent.size),
        explained=bool(failures(estimate.findings)),
    )
    return [finding]


def existing_moments(margins: Margins, labels: Sequence[str]) -> tuple[Array, list[Finding]]:
    """The moments, with NaN and a note for those that do not exist."""
    moments, findings = margins.moments.copy(), []
    moments[:, :3][np.arange(3) >= margins.finite_moments[:, None]] = np.nan
    for count in (0, 1):
        if names := [labels[k] for k in np.flatnonzero(margins.finite_moments == count).tolist()]:
            findings.append(note(Kind.MISSING_MOMENT, names, existing=count))
    return moments, findings
