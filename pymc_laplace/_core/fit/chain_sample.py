"""Turns a run of Markov chains into an assessed sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ..chains.mixing import UNMIXED_PER_CHAIN, Mixing
from ..chains.trace import Run
from ..marginals.table import Margins, Route
from ..problem.findings import Kind, method_failure, note
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from .assessed import Assessed, SampleStatistics
from .sample import Sample


class ChainSample(Sample):
    def __init__(self, posterior: Posterior, run: Run) -> None:
        self._run, self._times = run, run.times
        points = run.points.reshape(-1, run.points.shape[2])
        unknown = Margins.empty(len(posterior.scalar_labels))
        super().__init__(posterior, points, None, unknown, Route.CHAINS)

    @property
    def diverging(self) -> Array:
        return self._run.diverging.ravel()

    def standard_error(self, function: Callable[[Array], Array]) -> Array:
        """Of the mean of each output of a function of points, from how the chains differ."""
        means = np.array([function(own).mean(axis=0) for own in self._run.points.swapaxes(0, 1)])
        return np.asarray(means.std(axis=0, ddof=1) / np.sqrt(len(means)))

    def mixing(self) -> Mixing:
        bins = self.bins.reshape(len(self.rows), *self._run.diverging.shape)
        return Mixing.of(bins[:, np.argsort(self._times)])

    def choose(self, count: int, rng: np.random.Generator) -> Array:
        """One chain after another, each in its own order."""
        if count < len(self.points):
            chosen = np.arange(len(self.points))[super().choose(count, rng)]
        else:  # Only a time limit leaves too few.
            chosen = np.arange(count) % len(self.points)
        state, chain = np.divmod(chosen, self._run.points.shape[1])
        return chosen[np.lexsort([self._times[state], chain])]


def assess_run(posterior: Posterior, run: Run, request: Request) -> Assessed:
    """It has a failure among its findings if the chains did not mix. They give no evidence."""
    sample = ChainSample(posterior, run)
    mixing, labels = sample.mixing(), posterior.scalar_labels
    size = min(mixing.effective_size, len(sample.points))
    findings = [note(Kind.CHAINS_USED, chains=run.points.shape[1], size=round(size))]
    if (slow := np.flatnonzero(mixing.per_chain < UNMIXED_PER_CHAIN)).size or not sample.rows.size:
        slowest = sample.rows[slow[np.argsort(mixing.per_chain[slow])]].tolist()
        findings.append(
            method_failure(Kind.CHAINS_NOT_MIXED, [labels[k] for k in slowest] or labels)
        )
    elif run.unseen > request.tolerance / 2:
        record = method_failure if run.unseen > request.tolerance else note
        findings.append(record(Kind.CHAINS_DIVERGED, share=run.diverging.mean()))
    error = np.hypot(np.hypot(mixing.error, np.abs(sample.offset).max(axis=1)), run.unseen)
    statistics = SampleStatistics(size, size / len(sample.points), np.nan, np.nan, np.inf)
    unmeasured = np.full(len(error), np.nan)
    assessed = Assessed(sample, error, unmeasured, unmeasured, statistics, True, findings)
    return dataclasses.replace(assessed, reassess=lambda other: assess_run(other, run, request))
