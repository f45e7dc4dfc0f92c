"""Words for what the search for modes finds."""

from __future__ import annotations

from enum import Enum

from .._core.problem.findings import Finding, Kind, Severity
from .fits import Template


def _label_switching(finding: Finding) -> str:
    outcome = "The result does not cover them all."
    if finding.severity is Severity.NOTE:
        outcome = "The result mixes them, so each label describes several components."
    return (
        "The posterior has at least {count} modes, between which {names} trade places (label "
        f"switching). {outcome} An ordering constraint tells them apart, such as "
        "`transform=pm.distributions.transforms.ordered`."
    )


TEMPLATES: dict[Enum, Template] = {
    Kind.SEARCH_FAILED: (
        "The search for the mode did not converge along {names}, although the posterior may well "
        "have one. Look for a kink, a jump or a loss of precision in the log-density, or pass "
        "other `initvals`."
    ),
    Kind.BARELY_IDENTIFIED: (
        "The posterior is so nearly flat along {names} that the search could not locate its mode: "
        "the data say next to nothing about these, and their priors are very wide. Give them "
        "narrower priors, centre the predictors, or remove one."
    ),
    Kind.LONG_TAIL: (
        "The density of {names} stops falling at exp(-{depth:.0f}) of its peak, and could not "
        "be followed to where its prior ends it. Use more informative priors, or check with "
        "`pm.sample`."
    ),
    Kind.LABEL_SWITCHING: _label_switching,
    Kind.MODES_UNCOUNTED: (
        "The posterior has at least {count} modes, which differ in {names}, and the search was "
        "still finding more when it ended. Use more informative priors, or `pm.sample_smc`."
    ),
}
