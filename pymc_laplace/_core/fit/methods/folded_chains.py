"""Markov chains for a density with mirror modes that overlap, as a mixture's components may."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ...budget import STEP_SECONDS
from ...chains.joint import JointKernel
from ...chains.kernel import Kernel
from ...chains.starts import usable_starts
from ...chains.trace import chain_count
from ...modes.known import Modes
from ...problem.posterior import Posterior
from ..assessed import Assessed
from ..chain_sample import assess_run
from .chains import JointChains


class FoldedChains(JointChains):
    """They roam the whole density, but are judged by their images in one cell, so they need never
    swap labels. Some start at each mode there, and so they disagree unless they cross between them.
    """

    name = "folded chains"
    may_begin_again = True  # They warm up about the modes, and meet other regions only later.

    @property
    def _known(self) -> Modes[Any] | None:
        return next((modes for _, modes in self.candidates.searches.values() if modes.cell), None)

    @property
    def _applies(self) -> bool:
        return self._known is not None

    def _usual_seconds(self) -> float:
        """Mass away from the main mode is a sign of overlap, which other methods handle badly."""
        assert self._known
        is_spread = self._known.plateau or len(self._known.all) > 1
        return STEP_SECONDS if is_spread else super()._usual_seconds()

    def _warm_kernel(self) -> Kernel | None:
        self.modes = modes = self._known
        assert modes and modes.cell
        self._cell, target = modes.cell, self.posterior.target
        count = chain_count(target)
        sizes = np.ceil(count * modes.copies * modes.shares).astype(int)
        draws = [peak.draw(size, self.rng) for peak, size in zip(modes.all, sizes, strict=True)]
        # Rounding up leaves a surplus, which the heaviest mode gives up.
        if (starts := usable_starts(target, np.vstack(draws)[::-1], count)) is None:
            return None
        kernel = JointKernel(target, self._cell.folded(starts))
        kernel.warm_up(self._warm_up_seconds, self.rng)
        return kernel

    @property
    def _watched(self) -> Posterior:
        """Labels chosen at random would make any chain seem to move."""
        report, cell = self.posterior.report, self._cell
        return dataclasses.replace(
            self.posterior, report=lambda points: report(cell.folded(points)), copies=None
        )

    def _answer(self) -> Assessed:
        assert self._trace and self.modes
        self._answered_at, run = self._trace.transitions, self._trace.run()
        points = self._cell.symmetry.scattered(np.concatenate(run.points), self.rng)
        run = dataclasses.replace(run, points=points.reshape(run.points.shape))
        answer = assess_run(self.posterior, run, self.request)
        answer = answer.lacking(max(self._trace.mixing().worst, self.modes.unseen))
        found = self.modes.reported(self.posterior.labels, answer.worst, self.request.tolerance)
        return dataclasses.replace(answer, findings=[*answer.findings, *found])
