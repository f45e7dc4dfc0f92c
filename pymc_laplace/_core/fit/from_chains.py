"""Turns a run of Markov chains into an assessed sample, and starts chains from nothing."""

from __future__ import annotations

import numpy as np

from ..budget import (
    CHAINS_SECONDS,
    MOST_PRIOR_STARTS,
    SUMMARY_BATCH_ELEMENTS,
    TYPICAL_CHAIN_GRADIENTS,
    URGENCY,
)
from ..chains.joint import JointKernel, leapfrog_seconds
from ..chains.kernel import Kernel
from ..chains.mixing import UNMIXED_PER_CHAIN, Mixing
from ..chains.sampler import MASS_PER_DIVERGENCE, Run, chain_count, run_chains
from ..chunks import slices
from ..marginals.from_sample import margins_of
from ..marginals.table import Margins, Route
from ..modes.screening import prior_draws
from ..problem.errors import NoAnswerError
from ..problem.findings import Kind, failures, note, route_failure
from ..problem.posterior import Posterior
from ..problem.progress import time_limit
from ..problem.request import Request
from ..problem.target import Array, Target
from ..sampling.bins import CUTS, binned
from .assessed import Assessed, SampleStatistics
from .estimate import Estimate
from .sample import Sample

# A value that this share of the points hold is an atom of the scalar, and not a rejected move.
ATOM_SHARE = 0.02
# Cold starts are uniform within this distance of the model's own, as Stan's are of zero.
DISPERSION = 2.0
# The fewest leapfrog steps in which chains have warmed up and mixed, on the easiest models.
LEAST_WORK = 400
CHAIN_FAILURES = (Kind.CHAINS_NOT_MIXED, Kind.CHAINS_DIVERGED)


def chains_seconds(request: Request) -> float:
    return CHAINS_SECONDS * URGENCY * request.budget_scale


def typical_chains_seconds(target: Target) -> float:
    count = chain_count(target)
    return TYPICAL_CHAIN_GRADIENTS * leapfrog_seconds(target, count) / count


def can_afford_chains(target: Target, request: Request) -> bool:
    return LEAST_WORK * leapfrog_seconds(target, chain_count(target)) < chains_seconds(request)


def _without_repeats(values: Array) -> Array:
    """Sorted, with the copies that rejections left spread evenly towards their neighbours."""
    values, positions = np.sort(values, axis=1), np.arange(values.shape[1])
    for row in values:
        starts = np.flatnonzero(np.diff(row, prepend=-np.inf))
        lengths = np.diff(starts, append=len(row))
        if starts.size and lengths.max() < ATOM_SHARE * len(row):
            middles = starts + (lengths - 1) / 2
            middles[[0, -1]] = positions[[0, -1]]
            row[:] = np.interp(positions, middles, row[starts])
    return values


def _summaries(posterior: Posterior, points: Array) -> tuple[Margins, Mixing]:
    """Of ``points`` (draws, chains, dim)."""
    values = np.concatenate([posterior.report(state) for state in points]).T
    margins, bins = Margins.empty(len(values)), np.empty(values.shape, np.uint8)
    for rows in slices(len(values), max(4 * SUMMARY_BATCH_ELEMENTS // values.shape[1], 8)):
        part = np.ascontiguousarray(values[rows])
        ordered = _without_repeats(part)
        margins[np.arange(len(values))[rows]] = margins_of(ordered, None, Route.CHAINS)
        bins[rows] = binned(part, ordered[:, (CUTS * ordered.shape[1]).astype(int)])
    return margins, Mixing.of(bins.reshape(len(bins), *points.shape[:2]))


def sample_by_chains(
    kernel: Kernel, posterior: Posterior, request: Request, seconds: float, rng: np.random.Generator
) -> Assessed:
    """It has a failure among its findings if the chains did not mix. They give no evidence."""
    for run in run_chains(kernel, posterior, request, seconds, rng):
        assessed = _assessed(run, posterior, request, rng)
        is_good = assessed.worst <= request.tolerance and not failures(assessed.findings)
        if is_good or MASS_PER_DIVERGENCE * run.divergent_share > request.tolerance:
            break
    return assessed


def _assessed(
    run: Run, posterior: Posterior, request: Request, rng: np.random.Generator
) -> Assessed:
    with time_limit(None):
        margins, mixing = _summaries(posterior, run.points)
        # The leading points become the draws, so they should come from all through the chains.
        points = run.points[rng.permutation(len(run.points))].reshape(-1, run.points.shape[2])
        sample = Sample(posterior, points, None, margins, Route.CHAINS)

    rows, labels = sample.rows, posterior.scalar_labels
    size, unseen = (
        min(mixing.effective_size, len(points)),
        MASS_PER_DIVERGENCE * run.divergent_share,
    )
    findings = [note(Kind.CHAINS_USED, chains=run.points.shape[1], size=round(size))]
    if (slow := np.flatnonzero(mixing.per_chain < UNMIXED_PER_CHAIN)).size:
        slowest = slow[np.argsort(mixing.per_chain[slow])].tolist()
        findings.append(route_failure(Kind.CHAINS_NOT_MIXED, [labels[k] for k in slowest]))
    elif unseen > request.tolerance / 2:
        record = route_failure if unseen > request.tolerance else note
        findings.append(record(Kind.CHAINS_DIVERGED, share=run.divergent_share))
    error = np.hypot(np.hypot(mixing.error[rows], np.abs(sample.offset).max(axis=1)), unseen)
    statistics = SampleStatistics(size, size / len(points), np.nan, np.nan, np.inf)
    unmeasured = np.full(len(rows), np.nan)
    return Assessed(sample, error.clip(max=1), unmeasured, unmeasured, statistics, True, findings)


def usable_starts(target: Target, candidates: Array, count: int) -> Array | None:
    """``count`` of the candidates at which the gradient is finite; None if there are none."""
    value, gradient = target.gradient(candidates)
    if not (usable := np.flatnonzero(np.isfinite(value + gradient.sum(axis=1)))).size:
        return None
    return candidates[np.resize(usable, count)]


def _dispersed_starts(posterior: Posterior, rng: np.random.Generator) -> Array | None:
    """Each draws nearer to the model's own start until the density is not zero there."""
    target, count = posterior.target, chain_count(posterior.target)
    offsets = rng.uniform(-DISPERSION, DISPERSION, (count, target.dim))
    for _ in range(12):
        value, gradient = target.gradient(posterior.start + offsets)
        if not (outside := ~np.isfinite(value + gradient.sum(axis=1))).any():
            break
        offsets[outside] /= 2
    starts = usable_starts(target, posterior.start + offsets, count)
    return None if starts is None else _with_prior_draws(posterior, starts, rng)


def _with_prior_draws(posterior: Posterior, starts: Array, rng: np.random.Generator) -> Array:
    """Every other start takes its small variables from their priors, unless that is absurd."""
    spans = sorted(posterior.spans, key=lambda span: span.stop - span.start)
    ends = np.cumsum([span.stop - span.start for span in spans])
    chosen = [
        np.arange(s.start, s.stop) for s in spans[: ends.searchsorted(MOST_PRIOR_STARTS, "right")]
    ]
    if not chosen:
        return starts
    coordinates, drawn = np.sort(np.concatenate(chosen)), starts[::2].copy()
    levels = rng.uniform(0.05, 0.95, (len(drawn), len(coordinates)))
    drawn[:, coordinates] = prior_draws(posterior, posterior.start, coordinates, levels)
    value, gradient = posterior.target.gradient(drawn)
    plausible = value >= np.quantile(posterior.target.value(starts), 0.1)
    plausible &= np.isfinite(value + gradient.sum(axis=1))
    starts[::2][plausible] = drawn[plausible]
    return starts


def cold_chains(
    posterior: Posterior, request: Request, seconds: float, rng: np.random.Generator
) -> Estimate | None:
    """From dispersed starts, so that they disagree if there are several modes.

    None if they would cost too much. Raises if they do not mix.
    """
    if not can_afford_chains(posterior.target, request):
        return None
    if (starts := _dispersed_starts(posterior, rng)) is None:
        return None
    kernel = JointKernel(posterior.target, starts)
    assessed = sample_by_chains(kernel, posterior, request, seconds, rng)
    if failed := failures(assessed.findings):
        raise NoAnswerError(*failed)
    return assessed.estimate(assessed.sample.draws(request.draws, rng), [])
