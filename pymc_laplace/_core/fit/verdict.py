"""From all that the methods found to one estimate, and from that to the verdict."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..formulas.margins import admit_bulk_moments
from ..marginals.table import Margins
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, failures, method_failure, note
from ..problem.progress import OutOfTime, report_stage, seconds_allowed
from ..problem.request import Request
from ..problem.target import Array
from .candidates import Candidates
from .estimate import Estimate
from .support import with_possible_draws

CHAIN_FAILURES = (Kind.CHAINS_NOT_MIXED, Kind.CHAINS_DIVERGED)


def _refusal(candidates: Candidates, planned: str) -> NoAnswerError:
    """That of the ``planned`` method if it has one, and what else rules an answer out."""
    first = candidates.refusals.get(planned) or next(iter(candidates.refusals.values()), ())
    of_chains = [f for f in failures(candidates.findings) if f.kind in CHAIN_FAILURES]
    return NoAnswerError(*first, *candidates.posterior_failures, *of_chains)


def concluded(
    candidates: Candidates,
    request: Request,
    planned: str,
    rng: np.random.Generator,
    *,
    is_cut_short: bool,
) -> Estimate:
    """The best answer, with every finding that holds for it.

    A refusal gives way only to an answer whose error could be measured, and chains that did not mix
    are no answer. At a time limit, any answer is better than none.
    """
    usable = [
        name
        for name, answer in candidates.answers.items()
        if is_cut_short or not any(f.kind in CHAIN_FAILURES for f in failures(answer.findings))
    ]
    if (name := candidates.best_of(usable)) is None:
        raise OutOfTime if is_cut_short else _refusal(candidates, planned)
    best = candidates.answers[name]
    failed = failures(best.findings)
    is_measured = best.worst <= request.tolerance or best.is_sound
    was_refused = planned in candidates.refusals
    if not is_cut_short and was_refused and (failed or not is_measured):
        raise _refusal(candidates, planned)
    report_stage("Drawing")
    rays = next(
        filter(None, (answer.rays for answer in (best, *candidates.answers.values()))), None
    )
    estimate = with_possible_draws(dataclasses.replace(best, rays=rays), request.draws, rng)
    own = {finding.kind for finding in estimate.findings}
    findings = [
        *estimate.findings,
        *(f for f in candidates.posterior_failures if f.kind not in own),
    ]
    overruled = [*candidates.refusals.values()]
    overruled += [
        (f,) for f in candidates.findings if f.kind is Kind.LATENT_MODES and f.kind not in own
    ]
    findings += [note(Kind.OTHER_METHOD_FAILED).because(*causes) for causes in overruled]
    findings += admit_bulk_moments(best.sample.posterior, estimate.margins)
    findings += [note(Kind.STOPPED_IN_TIME, seconds=seconds_allowed())] * is_cut_short
    return dataclasses.replace(estimate, findings=findings, method=name)


def verdict(
    estimate: Estimate, labels: Sequence[str], request: Request, others: Sequence[Finding]
) -> tuple[list[Finding], list[Finding]]:
    """The reasons not to trust a result, and its notes. ``others`` are findings from outside the
    core. The result is "ok" if there is no reason."""
    findings, errors = [*estimate.findings, *others], estimate.cdf_error
    order = np.argsort(-errors, kind="stable")[: np.count_nonzero(errors > request.tolerance)]
    if order.size:
        finding = method_failure(
            Kind.ABOVE_TOLERANCE,
            [labels[k] for k in order],
            error=errors.max(),
            tolerance=request.tolerance,
            method=request.method,
            by_chains=estimate.by_chains,
            nested=bool(estimate.latent.size),
            explained=bool(failures(findings)) or estimate.is_cut_short,
        )
        findings.append(finding)
    return failures(findings), [finding for finding in findings if not failures([finding])]


def existing_moments(margins: Margins, labels: Sequence[str]) -> tuple[Array, list[Finding]]:
    """The moments, with NaN and a note for those that do not exist."""
    moments, findings = margins.moments.copy(), []
    moments[:, :3][np.arange(3) >= margins.finite_moments[:, None]] = np.nan
    for count in (0, 1):
        if names := [labels[k] for k in np.flatnonzero(margins.finite_moments == count).tolist()]:
            findings.append(note(Kind.MISSING_MOMENT, names, existing=count))
    return moments, findings
