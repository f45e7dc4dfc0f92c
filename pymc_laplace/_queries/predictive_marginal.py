"""The predictive distribution of a new scalar, such as the effect of a new group."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import special
from scipy.integrate import cumulative_trapezoid

from .._core.marginals.curve import Curve, integrate
from .._core.marginals.from_sample import margins_of
from .._core.marginals.sensitivity import PER_SHIFT
from .._core.marginals.table import Margins, Route
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import (
    DiscreteKind,
    QuestionKind,
    failures,
    method_failure,
    note,
    posterior_failure,
)
from .._core.problem.target import Array
from .._model.graphs import symbolic_work
from .._model.pointwise import split
from .._results.marginal import Marginal
from .cache import Answer, QueryCache
from .marginal import as_marginal
from .moments import STANDARD_ERRORS

KOLMOGOROV_95, KOLMOGOROV_999 = 1.36, 1.95  # Points of √n times the largest gap of a sampled CDF.
GRID_SCORES = np.linspace(-3, 3, 121)  # The grid follows the simulated values this far,
TAIL_STEPS = np.geomspace(1, 1e4, 80).cumsum()  # and then strides out, in units of its last step.
FEWEST_EFFECTIVE = 100  # Draws behind the density at a point, for a relative noise of a tenth.
DEEPEST_SCORE = 7  # The density is kept this far, where its tail holds 1e-12.


def is_distribution(model: Any, g: Any) -> bool:
    """Whether ``g`` draws something new. A named variable of another model is a mistake."""
    if isinstance(g, str):
        return False
    outside = [v for v in ancestors([g], model.basic_RVs) if v not in model.basic_RVs]
    random = [v for v in outside if v.owner and isinstance(v.owner.op, MeasurableOp)]
    return bool(random) and all(v.name is None for v in random)


def check_distribution(dist: Any, method: str) -> None:
    if dist.type.ndim or np.dtype(dist.type.dtype).kind != "f":
        raise ValueError(
            "This needs the distribution of a continuous scalar. For a discrete one or a vector, "
            "use `predictive(dist, value)`."
        )
    if method != "auto":
        raise ValueError(f'A predictive distribution has only method="auto", not {method!r}.')


def _simulated(cache: QueryCache, dist: Any, draws: Array) -> Array:
    """One value for each draw, from generators of its own, so that the user's do not advance."""
    binding, inputs = cache.binding, cache.binding.graphs.value_variables
    generators = [
        v for v in ancestors([dist]) if v.owner is None and isinstance(v.type, RandomType)
    ]
    with symbolic_work():
        own = {v: pytensor.shared(np.random.default_rng()) for v in generators}
        seed = int(cache.generator().integers(2**31))
        function = pm.compile(
            inputs,
            clone_replace(dist, own),
            random_seed=seed,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )
    order, values = range(len(inputs)), np.full(len(draws), np.nan)
    for k, point in enumerate(draws):
        try:
            value = function(*split(point, inputs, binding.examples, order))
        except ValueError:  # A parameter is out of range. The NaN stays, and is reported.
            break
        values[k] = value
    return values


def _averaged(
    cache: QueryCache, dist: Any, table: Margins, draws: Array, error: float
) -> Curve | None:
    """The mean of the density over the draws. None if PyMC has no density for ``dist``."""
    bulk = table.table.at(GRID_SCORES[:, None])[0][:, 0]
    steps = np.diff(bulk)
    grid = np.concatenate(
        [bulk[0] - steps[0] * TAIL_STEPS[::-1], bulk, bulk[-1] + steps[-1] * TAIL_STEPS]
    )
    with symbolic_work():
        try:
            expression = pm.logp(dist, grid, warn_rvs=False)
        except NotImplementedError:
            return None
    logs = cache.binding.values([expression]).flat(draws)
    log_density = special.logsumexp(logs, axis=0) - np.log(len(draws))
    if (kept := np.isfinite(log_density)).sum() < len(bulk):
        return None
    grid, logs, log_density = grid[kept], logs[:, kept], log_density[kept]
    scores, slope, log_mass = integrate(grid, log_density, np.zeros(2))
    # A narrow distribution leaves each point of the grid to a few draws, and the mean is ragged.
    effective = len(draws) / np.exp(2 * (logs - log_density))[:, 1:-1].mean(axis=0)
    if not effective[np.abs(scores) < 1].min(initial=len(draws)) > FEWEST_EFFECTIVE:
        return None
    own = cumulative_trapezoid(np.exp(logs), grid)[:, :-1]
    own /= np.maximum(own[:, -1:], np.finfo(float).tiny)
    noise = own.std(axis=0) * (STANDARD_ERRORS / np.sqrt(len(draws)) + error / PER_SHIFT)
    deep = np.abs(scores) < DEEPEST_SCORE
    return Curve.of(grid[1:-1][deep], scores[deep], slope[deep], (noise + abs(log_mass))[deep])


def predictive_marginal(cache: QueryCache, g: Any) -> Answer[Marginal]:
    """``p(z | y) = E p(z | θ)`` over the fit's draws, on a grid placed by simulating z.

    The simulated values check it, and stand in for it where it fails.
    """
    estimate, label = cache.estimate(), g.name or "g"
    if cache.binding.involves_discrete(g):
        raise NoAnswerError(method_failure(DiscreteKind.NEEDS_CONTINUOUS, [label]))
    (dist,) = cache.binding.graphs.in_values([g])
    values, error = _simulated(cache, dist, estimate.draws), float(np.fmin(estimate.worst, 1))
    if not np.isfinite(values).all():
        raise NoAnswerError(posterior_failure(QuestionKind.PREDICTIVE_UNDEFINED))
    simulated = margins_of(values[None], None, Route.DRAWS)
    if not simulated.known[0]:
        raise NoAnswerError(posterior_failure(QuestionKind.REPEATED_VALUES, [label]))
    curve, grain = _averaged(cache, dist, simulated, estimate.draws, error), len(values) ** -0.5
    levels = (np.arange(len(values)) + 0.5) / len(values)
    noise = np.hypot(KOLMOGOROV_95 * grain, error)
    if (
        curve is None
        or curve.worst > noise + error
        or not np.abs(special.ndtr(curve.score_at(np.sort(values))) - levels).max()
        < KOLMOGOROV_999 * grain
    ):
        curve = Curve.sampled(simulated.table.curves()[0], noise)
    findings = failures(estimate.findings)
    if curve.worst > cache.tolerance:
        facts = {"error": curve.worst, "tolerance": cache.tolerance}
        finding = method_failure(QuestionKind.MARGINAL_ERROR, [label], **facts)
        findings.append(finding.because(note(QuestionKind.SIMULATED)))
    return Answer(as_marginal(label, curve, simulated.finite_moments[0]), findings)
