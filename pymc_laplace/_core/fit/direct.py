"""The fit without random effects: margins, a copula, the check, and repair where it is needed."""

from __future__ import annotations

import numpy as np

from ..formulas.margins import (
    MOST_CURVED,
    add_curved_margins,
    coordinate_margins,
    mapped_margins,
    use_tierney_kadane_moments,
)
from ..marginals.table import Margins, Route
from ..modes.search import Mode
from ..modes.survey import Modes, survey_modes
from ..problem.dependence import SEVERAL
from ..problem.errors import LaplaceError
from ..problem.findings import Findings
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from ..problem.text import listing
from ..sampling.copula import Copula
from ..sampling.student_mixture import StudentMixture, adapt
from ..weights import normalised
from .assessed import Assessed
from .check import Check, run_check
from .estimate import Estimate
from .sample import Sample, largest_sample, sample_size, wanted_points

REPAIR_BUDGET = 0.5  # Nominal seconds; ten times that if the result would be unreliable without.


def _repair(
    posterior: Posterior,
    modes: Modes,
    before: Assessed,
    check: Check,
    request: Request,
    rng: np.random.Generator,
) -> Assessed | None:
    """Adaptive importance sampling, started from every mode."""
    main, dim = modes.all[0], posterior.target.dim
    space = main.whiten(posterior.target)
    cost = posterior.target.cost.value + 1e-6 + 2e-9 * dim**2 + 8e-8 * len(posterior.scalar_labels)
    urgent = max(before.worst, check.resolution) > request.tolerance / 2
    affordable = int(REPAIR_BUDGET * request.budget_scale * (10 if urgent else 1) / cost)
    if affordable < 4096:
        return None
    centres = np.linalg.solve(main.root, np.transpose([m.point - main.point for m in modes.all])).T
    roots = np.array([np.linalg.solve(main.root, m.root) for m in modes.all])
    covariances = roots @ roots.swapaxes(1, 2)
    if len(modes.all) == 1 and check.weights.size > 10 * dim:
        seen = np.linalg.solve(main.root, (check.points - main.point).T)
        centres[0] = seen @ check.weights.smoothed
        lean = 1 / (1 + 0.2 * check.weights.size / dim**2)
        covariances[0] = lean * np.eye(dim) + (1 - lean) * np.cov(
            seen, aweights=check.weights.smoothed
        )

    def log_target(points: Array) -> Array:
        request.progress("Repairing")
        return space.value(points)

    count = int(np.clip(2 ** np.ceil(np.log2(30 * dim**2)), 4096, 32768))
    count = min(count, affordable // 8)
    start = StudentMixture.guarded(modes.shares, centres, covariances)
    mixture, share = adapt(log_target, start, count, min(12, affordable // (3 * count)), rng)
    limit = min(affordable * 2 // 3, largest_sample(posterior, request))
    points, log_weights = np.zeros((0, dim)), np.zeros(0)
    for _ in range(3):
        extra = int(min(wanted_points(request, share, 2.6), max(limit, 2 * request.draws))) - len(
            points
        )
        if extra < len(points) / 2:
            break
        new = mixture.sample(extra, rng)
        points = np.vstack([points, new])
        log_weights = np.append(log_weights, log_target(new) - mixture.log_density(new))
        share = 1 / np.square(normalised(log_weights)).sum() / len(points)
    if not np.isfinite(log_weights).any():
        return None
    log_weights -= 0.5 * main.logdet
    return Assessed.reweighted(
        posterior, space.original(points), log_weights, before.sample.margins
    )


def _stored_margins(
    posterior: Posterior, mode: Mode, coordinates: Margins, points: Array, request: Request
) -> Margins:
    margins, source = mapped_margins(posterior, coordinates, points[0], points[1])
    if request.method != "normal" and mode.smooth:
        rows = posterior.smallest_variables(source == SEVERAL, MOST_CURVED)
        add_curved_margins(posterior, mode, margins, rows, request)
    if request.method == "tierney-kadane":
        use_tierney_kadane_moments(posterior, mode, margins)
    return margins


def _report_troughs(posterior: Posterior, repaired: Array | None, findings: Findings) -> None:
    """A summit beyond a trough is accounted for if a repair has reached it, or it is negligible."""
    missed = [
        posterior.labels[t.coordinate]
        for t in findings.troughs
        if repaired is None
        or (t.drop < 7 and not 0 < np.mean(repaired[:, t.coordinate] < t.level) < 1)
    ]
    if missed:
        findings.reasons.append(
            f"The density of {listing(missed)} falls and then rises again, so there is another "
            "mode that the result does not cover. Use more informative priors, or `pm.sample_smc`."
        )


def fit_regular(posterior: Posterior, request: Request, rng: np.random.Generator) -> Estimate:
    request.progress("Finding the mode")
    posterior, modes = survey_modes(posterior)
    mode, findings = modes.all[0], Findings()
    if not mode.smooth:
        trouble = (
            f"The mode lies on a kink, a boundary or a plateau in {listing(mode.suspects)}, where "
            "Laplace's method does not hold."
        )
        if not request.adaptive:
            raise LaplaceError(
                f'{trouble} Use method="auto", which falls back on importance sampling.'
            )
        findings.notes.append(trouble)
    coordinates, drawn = coordinate_margins(
        posterior.target, mode, posterior.labels, posterior.angles, request, findings
    )
    copula = Copula(drawn, mode.root)
    points = copula.sample(sample_size(posterior, request), rng).points
    margins = _stored_margins(posterior, mode, coordinates, points, request)
    sample = Sample(posterior, points, None, margins, Route.DRAWS)
    check = run_check(
        posterior,
        lambda count: copula.defensive_sample(count, rng),
        sample.edges,
        sample.rows,
        request,
    )
    assessed = Assessed.by_check(sample, check)
    if request.adaptive and check.error().max(initial=0) < request.aim < assessed.worst:
        # The draws are right, and some analytic marginal of a function of them is not.
        sample.take_over(np.flatnonzero(assessed.error > request.aim))
        assessed = Assessed.by_check(sample, check)
    if check.resolution > request.tolerance:
        assessed = assessed.at_least(check.resolution)
    # Where the weights are too noisy to judge, the gap between r* and the density stands in.
    assessed = assessed.at_least(
        np.minimum(sample.margins.spread[sample.rows], check.resolution) / 2
    )
    elsewhere = 1 - modes.shares[0]
    assessed, repaired = assessed.at_least(max(elsewhere, findings.unseen)), None

    doubtful = max(assessed.worst, check.resolution) > request.aim
    doubtful |= check.distance > request.joint_tolerance and check.weights.share > 0.3
    if request.adaptive and (doubtful or findings.troughs or not mode.smooth):
        repaired = _repair(posterior, modes, assessed, check, request, rng)
    if (
        repaired
        and repaired.is_sound
        and repaired.worst < max(assessed.worst, check.resolution, request.aim)
    ):
        assessed, elsewhere = repaired, 0.0 if modes.exhaustive else elsewhere
    _report_troughs(posterior, assessed.sample.points if assessed is repaired else None, findings)
    if len(modes.all) > 1 and max(elsewhere, assessed.worst) > request.tolerance:
        findings.reasons.append(
            f"{modes.description(posterior)} If they are relabellings or sign changes of one "
            "another, add an ordering or a sign constraint; otherwise use `pm.sample_smc`."
        )
    elif len(modes.all) > 1:
        findings.notes.append(modes.description(posterior))
    if check.undefined:
        findings.notes.append(
            f"The log-density was NaN at {check.undefined} of {len(check.points)} points checked. "
            "They count as impossible."
        )
    return assessed.estimate(request, findings, rng)
