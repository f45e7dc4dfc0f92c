"""Blames the posterior for a failed search only where its priors leave it room to be improper."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..problem.errors import NoAnswerError, NoModeError
from ..problem.findings import Finding, Kind, Severity
from ..problem.posterior import JointDensity
from .peak import Peak
from .starts import from_priors

SIGNS_OF_IMPROPRIETY = (Kind.FLAT_DIRECTION, Kind.NEVER_FALLS, Kind.SHALLOW_TAIL)
LEAST_BULK_DEPTH = 1  # Nats. A normal density falls that far within a sd and a half.
MOST_TESTED = 50  # Of the coordinates that a finding names, worst first.


def _has_proper_priors(posterior: JointDensity, labels: Iterable[str]) -> bool:
    if posterior.prior_quantiles is None:
        return False
    places = {label: k for k, label in enumerate(posterior.labels)}
    named = np.array([places[label] for label in labels][:MOST_TESTED], int)
    return bool(np.isfinite(posterior.prior_quantiles(named, np.full((1, len(named)), 0.5))).all())


def judged(posterior: JointDensity, finding: Finding) -> Finding:
    """A density that does not fall along some coordinates is improper if their priors are.

    Under proper priors it must fall somewhere, so the search or the profile has failed, and another
    route may do better.
    """
    if finding.kind is Kind.NO_OUTER_MODE:
        causes = tuple(judged(posterior, cause) for cause in finding.causes)
        severity = max(cause.severity for cause in causes)
        return dataclasses.replace(finding, severity=severity, causes=causes)
    if finding.kind not in SIGNS_OF_IMPROPRIETY:
        return finding
    if not _has_proper_priors(posterior, finding.labels):
        return dataclasses.replace(finding, severity=Severity.POSTERIOR_FAILURE)
    kind = Kind.LONG_TAIL if finding.kind is Kind.SHALLOW_TAIL else Kind.BARELY_IDENTIFIED
    return dataclasses.replace(finding, kind=kind, severity=Severity.METHOD_FAILURE)


def refuse_if_level_from_peak(findings: Iterable[Finding]) -> None:
    """An improper tail that is as high as the peak leaves no bulk for an answer to describe."""
    for finding in findings:
        if finding.kind is Kind.SHALLOW_TAIL and finding.facts["depth"] < LEAST_BULK_DEPTH:
            raise NoAnswerError(finding)


@contextlib.contextmanager
def judged_refusals(posterior: JointDensity) -> Iterator[None]:
    try:
        yield
    except NoAnswerError as refusal:
        raise type(refusal)(*(judged(posterior, f) for f in refusal.findings)) from None


def climbed_off_plateau(posterior: JointDensity, climb: Callable[[JointDensity], Peak]) -> Peak:
    """Under proper priors, a density that is flat where a search ends has its modes elsewhere, as
    when a wave starts at a frequency that the data cannot see. It begins again from the priors."""
    try:
        with judged_refusals(posterior):
            return climb(posterior)
    except NoModeError as refusal:
        causes = (cause for f in refusal.findings for cause in (f, *f.causes))
        if any(cause.kind is Kind.BARELY_IDENTIFIED for cause in causes):
            (start,) = from_priors(posterior, 1, np.random.default_rng(0))
            with contextlib.suppress(NoAnswerError):
                return climb(dataclasses.replace(posterior, start=start))
        raise
