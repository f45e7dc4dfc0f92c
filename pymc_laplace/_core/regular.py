"""The fit without random effects: margins, a copula, the check, and repair where it is needed."""

from __future__ import annotations

import dataclasses

import numpy as np

from .check import Check, run_check
from .copula import Copula
from .dependence import SEVERAL
from .errors import LaplaceError
from .margins import (
    MOST_CURVED,
    add_curved_margins,
    coordinate_margins,
    mapped_margins,
    use_tierney_kadane_moments,
)
from .mixture import Mixture, adapt
from .mode import Mode, find_mode, other_modes
from .newton import Problem
from .pool import Assessed, Pool, largest_pool, pool_size, wanted_points
from .problem import Estimate, Findings, Margins, Posterior, Request, Route, listing
from .target import Array, OnePeriod
from .weights import normalised

REPAIR_BUDGET = 0.5  # Nominal seconds; ten times that if the result would be unreliable without.
NEGLIGIBLE_MODE = 1e-3


@dataclasses.dataclass(frozen=True)
class Modes:
    """The modes that carry mass, heaviest first. ``exhaustive`` if each was found repeatedly."""

    all: list[Mode]
    exhaustive: bool

    @property
    def shares(self) -> Array:
        return normalised(np.array([mode.log_mass for mode in self.all]))

    def description(self, posterior: Posterior) -> str:
        first, second = self.all[:2]
        apart = np.abs(second.point - first.point) / np.linalg.norm(first.root, axis=1)
        names = [posterior.labels[k] for k in np.argsort(-apart) if apart[k] > 0.3 * apart.max()]
        return (
            f"The posterior has at least {len(self.all)} modes, which differ in {listing(names)}; "
            f"the largest holds about {self.shares[0]:.0%} of the mass."
        )


def survey_modes(posterior: Posterior) -> tuple[Posterior, Modes]:
    """The modes, and the posterior confined to one period of any angle."""
    problem = Problem(posterior.target)
    mode = find_mode(problem, posterior.start, posterior.labels, 1e-14)
    if posterior.angles.size:
        problem = Problem(OnePeriod(posterior.target, mode.point, posterior.angles))
        posterior = dataclasses.replace(posterior, target=problem.target)

    def with_mass(thorough: bool) -> list[tuple[Mode, int]]:
        found = other_modes(problem, mode, posterior.start, posterior.spans, thorough=thorough)
        return [
            pair for pair in found if pair[0].log_mass > mode.log_mass + np.log(NEGLIGIBLE_MODE)
        ]

    found = with_mass(thorough=False)
    if not found:
        return posterior, Modes([mode], exhaustive=True)
    more = with_mass(thorough=True)
    found = more + [p for p in found if all(m.distance(p[0].point[None])[0] > 0.5 for m, _ in more)]
    modes = sorted([mode, *(m for m, _ in found)], key=lambda m: -m.log_mass)
    modes = [m for m in modes if m.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE_MODE)]
    if modes[0] is not mode:
        modes[0] = find_mode(problem, modes[0].point, posterior.labels, 1e-14)
    return posterior, Modes(modes, exhaustive=min(hits for _, hits in found) >= 3)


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
    affordable = int(REPAIR_BUDGET * request.generosity * (10 if urgent else 1) / cost)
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
    start = Mixture.guarded(modes.shares, centres, covariances)
    mixture, share = adapt(log_target, start, count, min(12, affordable // (3 * count)), rng)
    limit = min(affordable * 2 // 3, largest_pool(posterior, request))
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
    return Assessed.reweighted(posterior, space.original(points), log_weights, before.pool.margins)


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
    points = copula.sample(pool_size(posterior, request), rng).points
    margins = _stored_margins(posterior, mode, coordinates, points, request)
    pool = Pool(posterior, points, None, margins, Route.DRAWS)
    check = run_check(
        posterior, lambda count: copula.defensive_sample(count, rng), pool.edges, pool.rows, request
    )
    assessed = Assessed.by_check(pool, check)
    if request.adaptive and check.error().max(initial=0) < request.aim < assessed.worst:
        # The draws are right, and some analytic marginal of a function of them is not.
        pool.take_over(np.flatnonzero(assessed.error > request.aim))
        assessed = Assessed.by_check(pool, check)
    if check.resolution > request.tolerance:
        assessed = assessed.at_least(check.resolution)
    # Where the weights are too noisy to judge, the gap between r* and the density stands in.
    assessed = assessed.at_least(np.minimum(pool.margins.spread[pool.rows], check.resolution) / 2)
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
    _report_troughs(posterior, assessed.pool.points if assessed is repaired else None, findings)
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
