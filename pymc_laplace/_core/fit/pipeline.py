"""The only place that draws, checks, assesses and repairs."""

from __future__ import annotations

import numpy as np

from ..problem.progress import report_stage
from .approximation import Approximation, Repair
from .check import run_check
from .estimate import Estimate
from .repairs.adaptive_importance import AdaptiveImportanceSampling
from .repairs.joint_reweighting import JointReweighting

# Cheapest first. Each sees what those before it have left.
REPAIRS: tuple[type[Repair], ...] = (
    AdaptiveImportanceSampling,
    JointReweighting,
)


def run(approximation: Approximation, rng: np.random.Generator) -> Estimate:
    posterior, request = approximation.posterior, approximation.request
    sample = approximation.draw(rng)
    check = run_check(posterior, approximation.proposer(sample, rng), sample, request)
    assessed = approximation.assess(sample, check)
    for kind in REPAIRS if request.adaptive else ():
        if repair := kind.if_needed(approximation, assessed, check):
            repaired = repair.run(rng)
            if repaired and repaired.is_sound and repair.is_better(repaired):
                assessed = repaired
    report_stage("Drawing")
    return approximation.finish(assessed, check, assessed.sample.draws(request.draws, rng))
