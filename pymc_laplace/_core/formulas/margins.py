"""The marginal of each working coordinate by the cheapest sound route, and of functions of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..budget import FLOP_SECONDS, LONG_STEP_SECONDS, STEP_SECONDS
from ..marginals.from_sample import sampled_finite_moments
from ..marginals.quantiles import CENTRE, REMOTE, SCORES, Quantiles
from ..marginals.table import Margins, Route
from ..modes.search import Mode
from ..problem.dependence import sole_groups
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, method_failure, note, posterior_failure
from ..problem.metered import Metered
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.scalar_values import ScalarValues
from ..problem.target import Array, Target
from .densities import ProfileCurves
from .expansion import expand
from .moments import positive_on_support, tierney_kadane_moments
from .profile import SAFE_DEPTH, CurvedScalars, Effort, End, Profile, Scalars, trace
from .troughs import Trough, look_beyond, support_ends

MOST_TILTED_SCALARS = 400  # Scalars that get Tierney and Kadane's moments in a fit.
HESSIANS_PER_PROFILE = 35  # A nominal count, by which a profile is priced.
# Importance sampling mends a poor margin in so many dimensions, and takes about so many values.
MOST_SAMPLED_COORDINATES, SAMPLED_VALUES = 12, 4096
LOOSE_TOLERANCE = 0.01  # Above it, profiles take the longer step.
COARSE_STEP = 0.75  # In the signed root.
FINE_STEP = 0.4  # For a tight tolerance, or a method that the user named.
CURVED_STEP_SHARE = 0.8  # Of that step, for a nonlinear scalar.
RSTAR_AGREEMENT = 8  # Empirical: r* is drawn from if within aim / this of the integrated density.
EXPANSION_MARGIN = 4  # Empirical: a margin is profiled if its expansion may err by aim / this.
SUPPORT_END_DEPTH = 6  # Empirical: nats down at which a level tail may be the end of the support.
CURVED_DEPTH = 7  # Nats that both tails of a nonlinear scalar must fall: e⁻⁷ is about 0.001.
SETTLED_SD_RATIO = 1.05  # Empirical: the most that one more normal score of tail may widen the sd.
STRICT_NODES = 25  # Either side of the median, over which a mapped margin must rise strictly.


def _effort(request: Request) -> Effort:
    return Effort(
        step=COARSE_STEP if request.adaptive and request.tolerance > LOOSE_TOLERANCE else FINE_STEP
    )


def _affordable(target: Target, request: Request, seconds: float) -> int:
    cost = HESSIANS_PER_PROFILE * (target.cost.hessian(target.dim) + FLOP_SECONDS * target.dim**3)
    return int(seconds * request.effort / cost)


def _is_sampled_sooner(target: Target, profiles: int | np.integer) -> bool:
    """Whether importance sampling would cost less, as where Hessians come from differences."""
    cost = profiles * HESSIANS_PER_PROFILE * target.cost.hessian(target.dim)
    return target.dim <= MOST_SAMPLED_COORDINATES and cost > SAMPLED_VALUES * target.cost.value


def _read(profile: Profile, request: Request, route: Route) -> tuple[Margins, Quantiles] | None:
    """The marginal to store and the one to draw from, which may be r* close beside it."""
    if len(profile.root) < 5 or min(-profile.root[0], profile.root[-1]) <= 0:
        return None
    curves = ProfileCurves(profile)
    density, rstar = curves.integrated()[0], curves.inverted_rstar()
    spread = np.nan if rstar is None else density.largest_gap(rstar)[0]
    stored = drawn = density
    if request.method == "rstar":
        if rstar is None:
            return None
        stored, drawn, route = rstar, rstar, Route.RSTAR
    elif request.adaptive and rstar is not None and spread < request.aim / RSTAR_AGREEMENT:
        drawn, route = rstar, route if route == Route.HSU else Route.RSTAR
    margins = Margins.of(stored, route)
    margins.spread[:] = spread
    return margins, drawn


def tail_findings(ends: Sequence[tuple[End, float]], labels: Sequence[str]) -> list[Finding]:
    """``ends`` says, for each of ``labels``, why a tail stopped and how many nats down."""
    levelled = [
        (d, label) for (end, d), label in zip(ends, labels, strict=True) if end is End.LEVELLED
    ]
    if shallow := [(depth, label) for depth, label in levelled if depth < SAFE_DEPTH]:
        depths, names = zip(*shallow, strict=True)
        return [posterior_failure(Kind.SHALLOW_TAIL, names, depth=max(min(depths), 0))]
    if levelled:
        depths, names = zip(*levelled, strict=True)
        return [note(Kind.LEVEL_TAIL, names, depth=min(depths))]
    return []


@dataclass(frozen=True)
class CoordinateMargins:
    """The marginals to store, those to draw from, and what their tails showed.

    Importance weights are blind beyond the end of a margin, so the mass that may lie there is kept
    in ``unseen``, and any known summit in ``troughs``. A sample may then account for them.
    """

    stored: Margins
    drawn: Quantiles
    findings: Sequence[Finding] = ()
    unseen: float = 0.0
    troughs: Sequence[Trough] = ()


def coordinate_margins(
    target: Target, mode: Mode, labels: Sequence[str], angles: Array, request: Request
) -> CoordinateMargins:
    """Normal margins, improved by the expansion at the mode, and by a profile (Tierney and Kadane,
    1986, eq. 4.1) where that may err. The worst go first, while the budget lasts.
    """
    space, dim = mode.whiten(target), target.dim
    sd = np.linalg.norm(mode.root, axis=1)
    margins = Margins.of(Quantiles.skewed(mode.point, sd, np.zeros(dim)), Route.NORMAL)
    if request.method == "normal" or not mode.smooth:
        return CoordinateMargins(margins, margins.table)
    wanted = np.arange(dim)
    if request.adaptive:
        report_stage("Expanding")
        expansion = expand(space)
        margins = Margins.of(expansion.margins, Route.EXPANSION)
        needed = np.count_nonzero(expansion.error > request.tolerance)
        if _is_sampled_sooner(target, needed):  # A tail that may level off is still followed.
            needed = np.count_nonzero(expansion.error == 1)
        usual, most = (_affordable(target, request, s) for s in (STEP_SECONDS, LONG_STEP_SECONDS))
        wanted = np.argsort(-expansion.error)[: np.clip(needed, usual, most)]
        wanted = np.sort(wanted[expansion.error[wanted] > request.aim / EXPANSION_MARGIN])
    drawn = margins.table
    if not wanted.size:
        return CoordinateMargins(margins, drawn)
    scalars = Scalars.coordinates(space, wanted)
    profiles = trace(space, mode.value, scalars, _effort(request))
    ends, owners, troughs, most_unseen = [], [], [], 0.0
    for j, profile in zip(wanted.tolist(), profiles, strict=True):
        for side, (end, depth) in enumerate(zip(profile.ends, profile.end_depths, strict=True)):
            if (
                end is End.LEVELLED
                and depth > SUPPORT_END_DEPTH
                and support_ends(space, profile, side)
            ):
                end = End.BLOCKED
            is_shallow = end is End.LEVELLED and depth < SAFE_DEPTH
            if is_shallow and request.adaptive and j not in angles:
                trough = look_beyond(space, mode.value, j, profile, side)
                troughs += [trough] if trough else []
                end = End.BLOCKED if trough else end
            if j not in angles:
                ends.append((end, depth))
                owners.append(labels[j])
        unseen = 0.5 * np.exp(-min(profile.end_depths))
        most_unseen = max(most_unseen, unseen)
        if request.adaptive and unseen > request.aim:
            continue
        if (read := _read(profile, request, Route.TIERNEY_KADANE)) is not None:
            margins[np.array([j])], drawn = read[0], drawn.replacing([j], read[1])
        elif not request.adaptive:
            raise NoAnswerError(
                method_failure(Kind.METHOD_UNDEFINED, [labels[j]], method=request.method)
            )
    return CoordinateMargins(margins, drawn, tail_findings(ends, owners), most_unseen, troughs)


def mapped_margins(
    posterior: Posterior, coordinates: Margins, base: Array, other: Array
) -> tuple[Margins, Array]:
    """Marginals of the scalars that are monotone in one coordinate, and that coordinate for each.

    ``base`` and ``other`` are two typical points. Other scalars are left unknown.
    """
    source = sole_groups(posterior.report, base, other, np.arange(len(base)))
    rows = np.flatnonzero((source >= 0) & coordinates.known[source.clip(0)])
    margins, own = Margins.empty(len(source)), coordinates[source[rows]]
    if not rows.size:
        return margins, source
    known, step = coordinates.known, 1e-5 * np.nan_to_num(coordinates.table.slope[:, CENTRE])
    points = np.tile(base, (3 * len(SCORES), 1))
    nodes = coordinates.table.x[known].T
    points[:, known] = np.concatenate([nodes, nodes + step[known], nodes - step[known]])
    values = ScalarValues(posterior, points)[rows]
    x, ahead, behind = values.reshape(len(rows), 3, len(SCORES)).swapaxes(0, 1)
    at, own_step = own.table.x, step[source[rows], None]
    taken = (at + own_step) - (at - own_step)
    slope = np.abs(ahead - behind) / taken * own.table.slope
    falling = x[:, -1] < x[:, 0]
    x[falling], slope[falling] = x[falling, ::-1], slope[falling, ::-1]
    # Where rounding has swallowed the small step, as near a bound, use the neighbouring nodes.
    secant = np.gradient(x, SCORES, axis=1)
    slope = np.where(slope > 0, slope, np.maximum(secant, np.spacing(np.abs(x))))
    rising = (np.diff(x) >= 0).all(axis=1) & (
        np.diff(x[:, CENTRE - STRICT_NODES : CENTRE + STRICT_NODES + 1]) > 0
    ).all(axis=1)
    mapped = Margins.of(Quantiles(x, slope), own.route)
    mapped.spread = own.spread
    # A margin from a sample ends too soon for its remote tails to tell.
    sampled = own.route == Route.NESTED
    mapped.finite_moments[sampled] = sampled_finite_moments(mapped.table.x[sampled], 2**14)
    keep = rising & np.isfinite(x + slope).all(axis=1)
    margins[rows[keep]] = mapped[keep]
    return margins, source


def add_curved_margins(
    posterior: Posterior, mode: Mode, margins: Margins, rows: Array, request: Request
) -> None:
    """Hsu (1995, eq. 1.10) for scalars ``rows``, each of which depends on several coordinates.

    One that is not smooth, or whose profile cannot be followed, stays unknown.
    """
    if not rows.size or len(rows) > _affordable(posterior.target, request, STEP_SECONDS / 2):
        return
    assert posterior.differentiate is not None
    weighted, selectors = posterior.differentiate(rows)
    weighted = Metered(weighted)
    space = mode.whiten(posterior.target)
    scalars = CurvedScalars(weighted, space, selectors)
    # Near a bound g bends far more than a coordinate does, and needs closer nodes.
    effort = Effort(step=CURVED_STEP_SHARE * _effort(request).step)
    profiles = trace(space, mode.value, scalars, effort)
    for row, profile in zip(rows, profiles, strict=True):
        if (
            min(profile.end_depths) > CURVED_DEPTH
            and (read := _read(profile, request, Route.HSU)) is not None
        ):
            margins[np.array([row])] = read[0]


def admit_bulk_moments(posterior: Posterior, margins: Margins) -> list[Finding]:
    """Gives moments to scalars whose tails look heavy only in a remote part that the prior ends.

    Those moments exist. They are taken without that part, if the bulk settles them.
    """
    rows = posterior.light_tailed[margins.finite_moments[posterior.light_tailed] < 2]
    bulk, core = (margins.table[rows].moments(reach) for reach in (REMOTE, REMOTE - 1))
    settled = bulk[:, 1] < SETTLED_SD_RATIO * core[:, 1]
    if not (rows := rows[settled]).size:
        return []
    margins.moments[rows], margins.finite_moments[rows] = bulk[settled], 2
    return [note(Kind.REMOTE_TAIL, [posterior.scalar_labels[k] for k in rows])]


def use_tierney_kadane_moments(posterior: Posterior, mode: Mode, margins: Margins) -> None:
    """Replaces means and sds by the fully exponential ratio, or its generating-function form."""
    rows = np.flatnonzero(margins.known & (margins.route != Route.DRAWS))[:MOST_TILTED_SCALARS]
    assert posterior.differentiate is not None
    weighted, selectors = posterior.differentiate(rows)
    weighted = Metered(weighted)
    space = mode.whiten(posterior.target)
    scalars = CurvedScalars(weighted, space, selectors)
    mean, variance = tierney_kadane_moments(space, scalars, positive_on_support(space, scalars))
    found = np.isfinite(mean) & (variance > 0)
    margins.moments[rows[found], :2] = np.column_stack([mean, np.sqrt(variance)])[found]
