"""Targets with derivatives written out, so that the core is tested without PyMC."""

import numpy as np
from scipy import special

from pymc_laplace._core.problem.target import Target


class Rows(Target):
    """``Σ f(X x) - xᵀ P x / 2``, where ``derivatives(eta)`` gives f and its first four."""

    def __init__(self, design, precision, derivatives):
        self.design, self.precision, self.derivatives = design, precision, derivatives
        self.dim = design.shape[1]

    def value(self, points):
        rows = self.derivatives(points @ self.design.T)[0].sum(axis=1)
        return rows - 0.5 * (points @ self.precision * points).sum(axis=1)

    def gradient(self, points):
        slopes = self.derivatives(points @ self.design.T)[1]
        return self.value(points), slopes @ self.design - points @ self.precision

    def products(self, points, directions):
        bends = self.derivatives(points @ self.design.T)[2][:, None]
        products = (bends * (directions @ self.design.T)) @ self.design
        return *self.gradient(points), products - directions @ self.precision


def poisson(counts):
    def derivatives(eta):
        rate = np.exp(eta)
        return counts * eta - rate, counts - rate, -rate, -rate, -rate

    return derivatives


def bernoulli(outcomes):
    def derivatives(eta):
        p = special.expit(eta)
        v = p * (1 - p)
        log_mass = outcomes * eta - np.logaddexp(0, eta)
        return log_mass, outcomes - p, -v, -v * (1 - 2 * p), -v * (1 - 6 * v)

    return derivatives


def log_gammas(shapes, mixing=None):
    """Each element of ``mixing @ x`` is the log of an independent gamma variable."""
    dim = len(shapes)
    design = np.eye(dim) if mixing is None else mixing
    return Rows(design, np.zeros((dim, dim)), poisson(np.asarray(shapes, float)))
