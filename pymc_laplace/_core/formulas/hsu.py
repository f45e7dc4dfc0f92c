"""Hsu's (1995) densities of a nonlinear scalar, which keep the curvature of its level sets.

With ``f(η | m, C)`` the density of ``g(X)`` for ``X ~ N(m, C)``, the log densities are

    (1.9)  h - ½ log|R̄| + log f(η | x, R̄⁻¹)
    (3.3)  the same with ``R̄ + ρ b bᵀ`` for R̄, where R̄ is not positive definite
    (1.4)  h - ½ log|R| + ½ λ² bᵀR⁻¹b + log f(η | x + λ R⁻¹b, R⁻¹), of Leonard, Hsu and Tsui.

Here g is replaced by its second-order expansion at each conditional maximum, so f is exact for a
quadratic g. Each function returns what to add to (1.10) at the nodes, and NaN where undefined.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from ..linalg.dense import cholesky
from ..problem.target import LOG_2PI, Array
from .deep_profile import DeepProfile, Geometry

MARGIN = 2.0  # Over the smallest ρ, at which the matrix is singular.
CENTRAL = 5.0  # Signed roots within this share one ρ.
CONTOUR_STEP = 0.06  # Of the trapezoid rule, in the hyperbola's parameter.
CONTOUR_NODES = 160  # They reach some 7000 widths from the saddlepoint.
NEGLIGIBLE_WEIGHT = 1e-11  # A rounding guard on eigenvalues, relative to the largest.
LEAN = 0.4  # Of the hyperbola's asymptotes. Below one, a normal term still decays along them.


def log_quadratic_density(at: float, linear: Array, weights: Array) -> float:
    """Of ``Σ (linear z + weights z²)`` for independent standard normal z.

    The cumulant function ``K(s) = Σ [-½ log(1 - 2sw) + ½ s²β² / (1 - 2sw)]`` is inverted along a
    hyperbola through its saddlepoint, on which the integrand falls fast and does not oscillate.
    """
    scale = np.sqrt(linear @ linear + 2 * weights @ weights)
    at, squares, weights = at / scale, np.square(linear / scale), weights / scale
    weights = np.where(np.abs(weights) > NEGLIGIBLE_WEIGHT * np.abs(weights).max(), weights, 0.0)

    def exponent(s: Array) -> Array:
        rest = 1 - 2 * s[:, None] * weights
        return 0.5 * (s[:, None] ** 2 * squares / rest - np.log(rest)).sum(axis=1) - s * at

    def slope(s: float) -> float:
        rest = 1 - 2 * s * weights
        return float((weights / rest + s * squares * (1 - s * weights) / rest**2).sum() - at)

    # The saddlepoint K'(s) = at lies between zero and the nearest pole of K on one side.
    side = -np.sign(slope(0.0)) or 1.0
    pole = 0.5 / max((side * weights).max(), 1e-15)
    doubling = 2.0 ** np.arange(-2, 48)
    ends = np.append(doubling[doubling < pole / 2], pole * (1 - 0.5 ** np.arange(1, 45)))
    end = next((side * end for end in ends if side * slope(side * end) > 0), None)
    if end is None:
        return np.nan
    saddle = optimize.brentq(slope, 0.0, end, xtol=1e-12, maxiter=300)
    rest = 1 - 2 * saddle * weights
    width = ((2 * weights**2 + squares / rest) / rest**2).sum() ** -0.5
    # The hyperbola leans towards the side on which the exponent falls. Terms that are still
    # normal over the length of the contour have no say in that.
    felt = np.abs(weights) * width / rest > 1e-3
    lean = LEAN * np.sign(at + (squares[felt] / (4 * weights[felt])).sum()) * felt.any()
    u = CONTOUR_STEP * np.arange(CONTOUR_NODES)
    contour = saddle + width * (lean * (np.cosh(u) - 1) + 1j * np.sinh(u))
    exponents = exponent(contour)
    terms = np.exp(exponents - exponents[0]) * (lean * np.sinh(u) + 1j * np.cosh(u))
    terms = terms[: np.append(np.abs(terms) < 1e-15, True).argmax()].imag
    area = (terms.sum() - terms[0] / 2) * CONTOUR_STEP * width / np.pi
    return float(exponents[0].real + np.log(area / scale))


def _gain(node: Geometry, precision: Array, tilt: float) -> float:
    """Over (1.10), for the normal of this precision centred at ``x + tilt · precision⁻¹ b``.

    With P the precision, it is ``½ log(2π D / |P|) + ½ tilt² bᵀP⁻¹b + log f``. NaN unless P is
    positive definite.
    """
    root = cholesky(precision)
    if node.bend is None or not np.isfinite(root.sum() + node.bend.sum()):
        return np.nan
    normal = linalg.solve_triangular(root, node.normal, lower=True)
    half = linalg.solve_triangular(root, node.bend / 2, lower=True)
    weights, axes = np.linalg.eigh(linalg.solve_triangular(root, half.T, lower=True))
    linear = axes.T @ normal
    shift = tilt * linear
    log_f = log_quadratic_density(
        -(linear + weights * shift) @ shift, linear + 2 * weights * shift, weights
    )
    bordered = np.block([[node.lagrangian, node.normal[:, None]], [node.normal, 0]])
    log_ratio = 0.5 * np.linalg.slogdet(bordered)[1] - np.log(np.diag(root)).sum()
    return float(log_ratio + 0.5 * (shift @ shift + LOG_2PI) + log_f)


def _smallest_rho(node: Geometry) -> float:
    """0 if R̄ is positive definite, and otherwise ``-1 / (bᵀR̄⁻¹b)``."""
    if np.isfinite(cholesky(node.lagrangian).sum()):
        return 0.0
    values, axes = np.linalg.eigh(node.lagrangian)
    return float(-1 / (np.square(axes.T @ node.normal) / values).sum())


def hsu_gain(path: DeepProfile) -> Array:
    """(1.9), or (3.3) where that fails. Accuracy falls as ρ grows, so only far nodes get more.

    The equations are Hsu's (1995). Each node costs two Hessians and O(d³) for the eigenvalues.
    """
    nodes = np.arange(len(path.profile.root))
    needed = np.array([_smallest_rho(node) for node in path.geometry(nodes)])
    rhos = MARGIN * np.maximum(needed, needed[np.abs(path.profile.root) < CENTRAL].max())
    return np.array(
        [
            _gain(node, node.lagrangian + rho * np.outer(node.normal, node.normal), 0.0)
            for node, rho in zip(path.geometry(nodes), rhos, strict=True)
        ]
    )


def leonard_hsu_tsui_gain(path: DeepProfile) -> Array:
    """(1.4), which needs ``R = -h''`` itself to be positive definite.

    As numbered in Hsu (1995). For a quadratic g it equals (1.9) wherever both exist. Each node
    costs a Hessian and O(d³).
    """
    return np.array(
        [
            np.nan
            if node.bend is None
            else _gain(node, node.lagrangian - node.multiplier * node.bend, node.multiplier)
            for node in path.geometry(np.arange(len(path.profile.root)))
        ]
    )
