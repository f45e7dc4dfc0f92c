"""Modes that deep valleys part, answered as a mixture of each one's own fit.

``p(x | y) = Σ Zₖ pₖ(x | y) / Σ Zₖ``, where pₖ is the posterior about mode k and Zₖ its evidence.
Each fit is checked and repaired by itself, so this reaches as many dimensions as one mode does.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ..budget import MOST_COMPONENTS
from ..marginals.table import Margins, Route
from ..modes.confined import Confined
from ..modes.survey import Modes
from ..nested.outer.mode_groups import PARTING_VALLEY, OuterModes
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, Severity, failures, note
from ..problem.mode_kinds import ModeKind
from ..problem.posterior import Posterior
from ..problem.progress import OutOfTime, time_limit
from ..problem.request import Request
from ..problem.target import Array
from . import pipeline
from .analysis import Analysis
from .approximation import Approximation
from .assessed import SAMPLED_GAP
from .direct import DirectApproximation
from .estimate import Estimate
from .nested import NestedApproximation
from .sample import Sample

# In so few dimensions one importance sampler covers all modes, for less than a fit of each.
MOST_SAMPLED_TOGETHER = 3
# Each fit makes this many times the draws, so that there are enough to choose from.
SPARE_DRAWS = 2
FEWEST_COMPONENT_DRAWS = 4000  # The marginals come from these, however few draws are returned.

Component = Callable[[Request], Approximation]


def _direct_component(
    posterior: Posterior, modes: Modes, group: Array, request: Request
) -> Approximation:
    """Each point belongs to the mode that is fewest sds away, so no mass is counted twice."""

    def is_inside(points: Array) -> Array:
        return np.isin(np.argmin([mode.distance(points) for mode in modes.all], axis=0), group)

    own = Modes([modes.all[k] for k in group], Confined(modes.target, is_inside))
    return DirectApproximation(posterior, own, request)


def _is_superseded(finding: Finding) -> bool:
    """What a component says of other modes, which the mixture then covers or counts."""
    if finding.kind is ModeKind.LABEL_SWITCHING:
        return finding.severity is Severity.NOTE
    return finding.kind in (Kind.MIRROR_MODE, Kind.SEVERAL_MODES, Kind.OUTER_MODES)


def _fit_one(approximation: Approximation, rng: np.random.Generator) -> Estimate:
    attempt = pipeline.run(approximation, rng)
    try:
        repaired = pipeline.run_last_repairs(attempt, rng).estimate
    except NoAnswerError as refusal:
        attempt.estimate.findings.append(note(Kind.OTHER_ROUTE_FAILED).because(*refusal.findings))
        return attempt.estimate
    # Chains may leave a component with no evidence, and so with no weight.
    return repaired if np.isfinite(repaired.log_evidence) else attempt.estimate


def _mixed(
    posterior: Posterior, parts: Sequence[Estimate], request: Request, rng: np.random.Generator
) -> Estimate:
    """An error δₖ in a log evidence moves a distribution function by at most wₖ (1 - wₖ) δₖ."""
    log_evidences = np.array([part.log_evidence for part in parts])
    doubts = np.array([part.log_evidence_error for part in parts])
    weights = special.softmax(log_evidences)
    points = np.vstack([part.draws for part in parts])
    mass = np.repeat(weights / len(parts[0].draws), len(parts[0].draws))
    route = Route.NESTED if parts[0].latent.size else Route.DRAWS
    sample = Sample(posterior, points, mass, Margins.empty(len(posterior.scalar_labels)), route)

    def averaged(name: str) -> Array:
        return weights @ np.array([getattr(part, name) for part in parts])

    of_weights = np.linalg.norm(weights * (1 - weights) * doubts)
    error = np.hypot(averaged("cdf_error") + of_weights, SAMPLED_GAP * sample.noise).clip(max=1)
    # A failure in a light component counts through its weight, as if all of it were wrong.
    is_light = weights < request.aim / len(parts)
    error += weights @ (is_light & [bool(failures(part.findings)) for part in parts])
    draws = sample.draws(request.draws, rng)
    return dataclasses.replace(
        parts[weights.argmax()],
        draws=draws,
        log_density=None,
        margins=sample.margins,
        curves=sample.curves(),
        cdf_error=np.where(sample.margins.route == Route.CONSTANT, 0, error.clip(max=1)),
        importance_gap=averaged("importance_gap"),
        importance_noise=averaged("importance_noise"),
        log_evidence=float(special.logsumexp(log_evidences)),
        log_evidence_error=float(weights @ doubts),
        # No weight bounds the mass of an improper tail.
        findings=[
            f
            for part, light in zip(parts, is_light, strict=True)
            for f in part.findings
            if not light or f.kind is Kind.SHALLOW_TAIL
        ],
    )


def _fit_components(
    posterior: Posterior,
    modes: Modes | OuterModes,
    components: Sequence[tuple[Array, Component]],
    request: Request,
    rng: np.random.Generator,
) -> Estimate:
    """A named method describes the heaviest group alone. The mass left out counts as error."""
    labels, parts, left_out = posterior.labels, [], 1.0
    refusals: list[Finding] = []
    is_mixed = request.adaptive and len(components) > 1
    plenty = max(SPARE_DRAWS * request.draws, FEWEST_COMPONENT_DRAWS)
    each = dataclasses.replace(request, draws=plenty) if is_mixed else request
    for group, component in components if is_mixed else components[:1]:
        try:
            parts.append(_fit_one(component(each), rng))
        except NoAnswerError as refusal:
            refusals += refusal.findings
        except OutOfTime:
            if not parts:
                raise
        else:
            left_out -= modes.shares[group].sum()
    not_covered = modes.finding(labels, Kind.MODES_NOT_COVERED, Severity.POSTERIOR_FAILURE)
    if not parts:
        raise NoAnswerError(*refusals, not_covered)
    for part in parts:
        part.findings = [f for f in part.findings if not _is_superseded(f)]
    with time_limit(None):
        estimate = _mixed(posterior, parts, request, rng) if is_mixed else parts[0]
    missing = max(left_out, 0) + modes.unseen
    varies = estimate.margins.route != Route.CONSTANT
    estimate.cdf_error = (estimate.cdf_error + missing * varies).clip(max=1)
    estimate.log_evidence_error += missing
    finding = modes.finding(labels, Kind.SEVERAL_MODES, Severity.NOTE)
    if modes.unseen > request.tolerance:
        finding = modes.finding(labels, ModeKind.MODES_UNCOUNTED, Severity.POSTERIOR_FAILURE)
    elif not estimate.worst <= request.tolerance:
        finding = not_covered
    estimate.findings.append(finding)
    return estimate


def mixture_of_modes(
    analysis: Analysis, posterior: Posterior, request: Request, rng: np.random.Generator
) -> Estimate | None:
    """None unless there are modes that the routes could not be trusted to cover.

    No route should follow it: each would describe one mode, and say nothing of the rest.
    """
    plan = analysis.plan
    try:
        analysis.refuse_oversized(plan.latent)
        modes = analysis.outer_modes(plan.latent) if plan.latent.size else analysis.modes()
    except NoAnswerError:  # The first route will report it.
        return None
    if len(modes.all) == 1:
        return None
    components: list[tuple[Array, Component]]
    if isinstance(modes, OuterModes):

        def nested(group: int, request: Request) -> Approximation:
            nesting = analysis.nesting_of_group(plan.latent, plan.effects, group, request)
            return NestedApproximation(posterior, nesting, request, rng)

        components = [(rows, functools.partial(nested, k)) for k, rows in enumerate(modes.groups)]
        return _fit_components(posterior, modes, components, request, rng)
    is_small = posterior.target.dim <= MOST_SAMPLED_TOGETHER
    if not request.adaptive or is_small or len(modes.all) > MOST_COMPONENTS:
        return None
    if len(groups := modes.groups(PARTING_VALLEY)) == 1:
        return None
    components = [(g, functools.partial(_direct_component, posterior, modes, g)) for g in groups]
    return _fit_components(posterior, modes, components, request, rng)
