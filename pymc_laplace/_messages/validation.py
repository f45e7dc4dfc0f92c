"""Words for what cross-validation finds."""

from __future__ import annotations

from enum import Enum

from .._core.problem.findings import ValidationKind

TEMPLATES: dict[Enum, str] = {
    ValidationKind.NOTHING_OBSERVED: (
        "The model has no observed variable, so it has no rows to leave out. A Potential does not "
        "say which of its terms are data. Write the likelihood with `observed=`, as in "
        "`pm.CustomDist(name, *parameters, logp=..., observed=data)`."
    ),
    ValidationKind.DOUBTFUL_SCORES: (
        "The scores of {names} may be off by more than {limit:.2g} (the largest estimated "
        "error is {error:.2g}; see `error`). {causes}"
    ),
    ValidationKind.REFIT_FAILED: "The fit without {names} should not be trusted. {causes}",
    ValidationKind.STILL_DOUBTFUL: (
        "Even a fit without those rows hardly predicts them. Check them for errors, or use a "
        "likelihood with heavier tails."
    ),
    ValidationKind.FIT_UNRELIABLE: "No fold was refitted, since the whole fit is unreliable.",
    ValidationKind.OUT_OF_TIME: "The work stopped at max_seconds={seconds:g}. Allow more.",
}
