"""A fit, followed by the guard's comparison of the tape with PyTensor at its draws."""

from __future__ import annotations

import numpy as np

from .._core.fit.analysis import Analysis
from .._core.fit.estimate import Estimate
from .._core.fit.schedule import fit_posterior
from .._core.problem.posterior import Posterior
from .._core.problem.progress import past_any_limit
from .._core.problem.request import Request
from .functions import Outputs
from .model import Binding

GUARD_DRAWS = 64  # They give the guard a centre and a scale.


class WronglyEvaluated(Exception):
    """The guard has replaced what was at fault, and all work with it must be done again. It
    refuses instead once nothing is left to replace."""


def guarded_fit(
    binding: Binding,
    analysis: Analysis,
    posterior: Posterior,
    outputs: Outputs,
    request: Request,
    rng: np.random.Generator,
) -> Estimate:
    """Checks the density, its derivatives as the fit used them, and the reported ``outputs``."""
    estimate = fit_posterior(analysis, posterior, request, rng)
    draws, latent = estimate.draws[:: -(-len(estimate.draws) // GUARD_DRAWS)], estimate.latent
    with past_any_limit():
        checks = [binding.target.verify(draws), outputs.verify(draws[:1])]
        if 0 < latent.size < binding.layout.size:
            order = np.concatenate([latent, np.setdiff1d(np.arange(binding.layout.size), latent)])
            checks.append(binding.conditional(latent).verify(draws[:, order]))
    if not all(checks):
        raise WronglyEvaluated
    return estimate
