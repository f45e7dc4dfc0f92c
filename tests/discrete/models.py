"""A change point in counts, whose rates are conjugate, so that its posterior is known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

YEARS = np.arange(40)
COUNTS = np.random.default_rng(3).poisson(np.where(YEARS < 18, 4.0, 1.2))


def change_point():
    with pm.Model() as model:
        at = pm.DiscreteUniform("at", 0, YEARS[-1])
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        rate = pm.Deterministic("rate", pt.switch(at >= YEARS, early, late))
        pm.Poisson("y", rate, observed=COUNTS)
    return model


def change_point_truth():
    """Its probabilities, the log evidence, and each rate's distribution given each change point."""
    shapes = 1 + np.array([COUNTS.cumsum(), COUNTS.sum() - COUNTS.cumsum()])
    rates = 1 + np.array([YEARS + 1, YEARS[::-1]])
    logs = (special.gammaln(shapes) - shapes * np.log(rates)).sum(axis=0)
    log_evidence = special.logsumexp(logs) - np.log(len(YEARS)) - special.gammaln(COUNTS + 1).sum()
    early, late = (stats.gamma(a, scale=1 / b) for a, b in zip(shapes, rates, strict=True))
    return special.softmax(logs), log_evidence, early, late
