"""The only place that draws, checks, assesses and repairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..problem.findings import Kind, route_failure
from ..problem.posterior import Posterior
from ..problem.progress import OutOfTime, report_stage, time_limit
from .approximation import Approximation, Repair
from .assessed import Assessed
from .check import Check, run_check
from .cross_check import overlooked_mass
from .estimate import Estimate
from .repairs.adaptive_importance import AdaptiveImportanceSampling
from .repairs.joint_reweighting import JointReweighting
from .repairs.markov_chains import MarkovChains
from .support import possible_draws

# Cheapest first. Each sees what those before it have left.
REPAIRS: tuple[type[Repair], ...] = (
    AdaptiveImportanceSampling,
    JointReweighting,
)
# For the best attempt alone, once no route is left that might do without them.
LAST_REPAIRS: tuple[type[Repair], ...] = (MarkovChains,)


@dataclass(frozen=True)
class Attempt:
    """``witnesses`` are the importance samples of this attempt and of those before it."""

    approximation: Approximation
    check: Check
    assessed: Assessed
    witnesses: tuple[Assessed, ...]
    estimate: Estimate


def run(
    approximation: Approximation, rng: np.random.Generator, witnesses: Sequence[Assessed] = ()
) -> Attempt:
    posterior, request = approximation.posterior, approximation.request
    sample = approximation.draw(rng)
    check = run_check(posterior, approximation.proposer(sample, rng), sample, request)
    assessed, tried = _repaired(
        approximation, approximation.assess(sample, check), check, REPAIRS, rng
    )
    assessed = _cross_checked(posterior, assessed, witnesses)
    estimate = _finished(approximation, assessed, check, rng)
    return Attempt(approximation, check, assessed, (*witnesses, *tried), estimate)


def run_last_repairs(attempt: Attempt, rng: np.random.Generator) -> Attempt:
    approximation, check = attempt.approximation, attempt.check
    assessed, _ = _repaired(approximation, attempt.assessed, check, LAST_REPAIRS, rng)
    if assessed is attempt.assessed:
        return attempt
    assessed = _cross_checked(approximation.posterior, assessed, attempt.witnesses)
    return replace(
        attempt, assessed=assessed, estimate=_finished(approximation, assessed, check, rng)
    )


def _repaired(
    approximation: Approximation,
    assessed: Assessed,
    check: Check,
    repairs: Sequence[type[Repair]],
    rng: np.random.Generator,
) -> tuple[Assessed, list[Assessed]]:
    """The best, and what each repair gave, whether or not it was taken."""
    tried = []
    for kind in repairs if approximation.request.adaptive else ():
        if repair := kind.if_needed(approximation, assessed, check):
            try:
                repaired = repair.run(rng)
            except OutOfTime:
                break
            tried += [repaired] if repaired else []
            if repaired and repaired.is_sound:
                assessed = assessed.beside(repaired)
                is_refuted = repaired.worst < approximation.request.tolerance < assessed.worst
                if repair.is_better(repaired) or is_refuted:
                    assessed = repaired
    return assessed, tried


def _cross_checked(
    posterior: Posterior, assessed: Assessed, witnesses: Sequence[Assessed]
) -> Assessed:
    for witness in witnesses:
        assessed = assessed.at_least(overlooked_mass(posterior, assessed, witness))
    return assessed


def _finished(
    approximation: Approximation, assessed: Assessed, check: Check, rng: np.random.Generator
) -> Estimate:
    with time_limit(None):  # What has come this far is an answer, however late.
        report_stage("Drawing")
        seen = bool(check.impossible or assessed.impossible)
        draws, log_density, impossible = possible_draws(
            approximation.posterior, assessed, approximation.request.draws, rng, suspected=seen
        )
        estimate = approximation.finish(assessed.at_least(impossible), check, draws)
    estimate.log_density = log_density
    if impossible == 1:
        estimate.findings.append(route_failure(Kind.NO_POSSIBLE_DRAW))
    return estimate
