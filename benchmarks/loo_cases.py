"""Models whose cross-validation scores are known without the package.

Each has the log evidence of any subset of its rows, from closed forms, grids and quadrature. A
score is the difference of two of those.
"""

from __future__ import annotations

import functools
import itertools
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
LOG_NODE_WEIGHTS = np.log(NODE_WEIGHTS / NODE_WEIGHTS.sum())


@dataclass
class Case:
    model: Any
    count: int
    log_evidence: Callable[[np.ndarray], float]  # Up to a constant, given a mask of rows.
    options: dict[str, Any] = field(default_factory=dict)

    def folds(self):
        """What is left out and what is scored, for each score."""
        rows, groups = np.arange(self.count), self.options.get("groups")
        if "leave_out" in self.options:
            return [(out, [row]) for row, out in self.options["leave_out"].items()]
        if groups is None:
            return [([row], [row]) for row in rows]
        if self.options.get("joint"):
            return [(rows[groups == label],) * 2 for label in np.unique(groups)]
        return [(rows[groups == groups[row]], [row]) for row in rows]

    def expected(self):
        known = functools.cache(lambda key: self.log_evidence(np.frombuffer(key, bool)))
        scores = []
        for left_out, scored in self.folds():
            kept = ~np.isin(np.arange(self.count), left_out)
            restored = kept | np.isin(np.arange(self.count), scored)
            scores.append(known(restored.tobytes()) - known(kept.tobytes()))
        return np.array(scores)


def grid(*axes):
    return np.array(list(itertools.product(*(np.linspace(*axis) for axis in axes)))).T[..., None]


def independent_rows(log_prior, rows):
    """For rows that are independent at each point of a grid."""
    return lambda kept: special.logsumexp(log_prior.ravel() + rows @ kept)


def normal_rows(log_prior, covariances, y):
    def log_evidence(kept):
        lower = np.linalg.cholesky(covariances[:, kept][:, :, kept])
        z = np.linalg.solve(lower, y[kept, None])[..., 0]
        logs = stats.norm.logpdf(z) - np.log(np.diagonal(lower, axis1=1, axis2=2))
        return special.logsumexp(log_prior.ravel() + logs.sum(axis=1))

    return log_evidence


def influential_point():
    rng = np.random.default_rng(1)
    x = np.append(rng.normal(size=29), 5.0)
    y = np.append(rng.poisson(np.exp(1 + 0.3 * x[:-1])), 60)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * x), observed=y)
    a, b = grid((0, 2, 81), (-0.6, 1.4, 201))
    prior = stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b)
    return Case(model, 30, independent_rows(prior, stats.poisson.logpmf(y, np.exp(a + b * x))))


def largest_of_a_uniform():
    y = np.array([0.3, 1.1, 0.7, 1.9, 0.2, 1.4, 2.6, 0.9])
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.LogNormal("end", 1, 1, initval=4), observed=y)
    log_end = np.linspace(-1, 5, 20001)[:, None]
    rows = np.where(np.log(y) < log_end, -log_end, -1e9)
    return Case(model, 8, independent_rows(stats.norm.logpdf(log_end, 1, 1), rows))


def row_effects(count=60, **options):
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(rng.normal(2.5, 0.9, count)))
    with pm.Model() as model:
        effect = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=count)
        pm.Poisson("y", pm.math.exp(pm.Normal("mean", 0, 5) + effect), observed=y)

    @functools.cache
    def evidence():
        (mean, sd), eta = grid((1.4, 3.6, 41), (0.4, 1.9, 41)), np.linspace(-6, 8, 701)
        rows = stats.norm.pdf(eta, mean, sd) @ stats.poisson.pmf(y, np.exp(eta[:, None])) * 0.02
        prior = stats.norm.logpdf(mean, 0, 5) + stats.norm.logpdf(sd, 0, 2)
        return independent_rows(prior, np.log(rows))

    return Case(model, count, lambda kept: evidence()(kept), options)


def gamma_effects():
    rng = np.random.default_rng(3)
    exposure = rng.uniform(2, 30, 40)
    y = rng.poisson(exposure * rng.gamma(1.5, 1 / 1.5, 40))
    with pm.Model() as model:
        shape = pm.LogNormal("shape", 1, 1)
        pm.Poisson("y", exposure * pm.Gamma("risk", shape, shape, shape=40), observed=y)
    (log_a,) = grid((-1.5, 3, 200))
    rows = stats.nbinom.logpmf(y, np.exp(log_a), 1 / (1 + exposure / np.exp(log_a)))
    return Case(model, 40, independent_rows(stats.norm.logpdf(log_a, 1, 1), rows))


def bym2_model(side):
    rng, (row, column) = np.random.default_rng(4), np.divmod(np.arange(side**2), side)
    adjacent = 1 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    expected = rng.uniform(3, 25, side**2)
    pattern = 0.6 * np.sin(row / 1.5) + 0.5 * np.cos(column / 2) + rng.normal(0, 0.2, side**2)
    y = rng.poisson(expected * np.exp(pattern))
    with pm.Model() as model:
        sd, mix = pm.Exponential("sd", 1), pm.Beta("mix", 1, 1)
        noise, spatial = pm.Normal("noise", shape=side**2), pm.ICAR("field", W=adjacent)
        effect = sd * (pm.math.sqrt(1 - mix) * noise + pm.math.sqrt(2 * mix) * spatial)
        pm.Poisson("y", expected * pm.math.exp(pm.Normal("level") + effect), observed=y)
    return model, adjacent, expected, y


def bym2(neighbours=False):
    """On a grid of the two scales, the log rates are integrated out by importance sampling."""
    model, adjacent, expected, y = bym2_model(5)
    spatial = np.linalg.inv(np.diag(adjacent.sum(axis=1)) - adjacent + 1 / 0.025**2)
    log_sd, mix = (x[..., None] for x in grid((-1.7, 0.4, 12), (1 / 16, 15 / 16, 8)))
    covariances = 1 + np.exp(2 * log_sd) * ((1 - mix) * np.eye(25) + 2 * mix * spatial)
    prior, z = (log_sd - np.exp(log_sd)).ravel(), np.random.default_rng(0).normal(size=(25, 300))
    z = np.hstack([z, -z])

    def log_evidence(kept):
        precision = np.linalg.inv(covariances[:, kept][:, :, kept])
        counts, offset, noise = y[kept, None], expected[kept, None], z[kept]
        eta = np.log((counts + 0.5) / offset) + np.zeros((len(prior), 1, 1))
        for _ in range(6):
            curvature = precision + offset * np.exp(eta) * np.eye(kept.sum())
            eta += np.linalg.solve(curvature, counts - offset * np.exp(eta) - precision @ eta)
        root = np.linalg.cholesky(np.linalg.inv(curvature))
        eta = eta + root @ noise
        logs = (
            counts * eta - offset * np.exp(eta) - eta * (precision @ eta) / 2 + noise**2 / 2
        ).sum(1)
        volumes = np.linalg.slogdet(root)[1] + np.linalg.slogdet(precision)[1] / 2
        constant = (counts * np.log(offset) - special.gammaln(counts + 1)).sum()
        return special.logsumexp(logs + (prior + volumes)[:, None]) + constant

    around = {k: np.flatnonzero(row) for k, row in enumerate(adjacent + np.eye(25))}
    return Case(model, 25, log_evidence, {"leave_out": around} if neighbours else {})


def sleepstudy(joint=False):
    """Needs the corpus. Given its four scales the model is normal, and those are sampled."""
    path = Path(os.environ["PML_CORPUS"]) / "data" / "sleepstudy.json"
    data = {name: np.array(values) for name, values in json.loads(path.read_text()).items()}
    subject, days, y = data["subject"], data["days"], data["reaction"]
    with pm.Model() as model:
        beta = pm.Normal("beta", [250, 0], [100, 25])
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(50, shape=2))
        line = (beta + pm.Normal("z", shape=(18, 2)) @ chol.T)[subject]
        pm.Normal("y", line[:, 0] + line[:, 1] * days, pm.HalfNormal("sigma", 50), observed=y)
    free = stats.t(5).ppf(stats.qmc.Sobol(4, seed=0).random(4096))
    prior = -stats.t(5).logpdf(free).sum(axis=1)
    free = [3.2, 1.85, 3.22, 0.1] + free * [0.35, 0.27, 0.1, 0.35]
    scales, rho = np.exp(free[:, :3]), np.tanh(free[:, 3])
    prior += (stats.norm.logpdf(scales, 0, 50) + free[:, :3]).sum(axis=1) + 2 * np.log1p(-(rho**2))
    between = scales[:, :2, None] * scales[:, None, :2] * np.where(np.eye(2), 1, rho[:, None, None])
    design, noise = np.column_stack([np.ones(180), days]), scales[:, 2] ** 2

    def absorbed(covariance, matrix, vector):
        """The log mean of ``exp(bᵀu - uᵀAu / 2)`` for a normal u, and A and b for its mean."""
        shrink = np.linalg.inv(np.eye(2) + matrix @ covariance)
        log = (vector.mT @ covariance @ shrink @ vector)[:, 0, 0] + np.linalg.slogdet(shrink)[1]
        return log / 2, shrink @ matrix, shrink @ vector

    @functools.cache
    def of_subject(rows):
        x, r = design[list(rows)], y[list(rows), None] - 250
        log, *rest = absorbed(between, *(x.T @ v / noise[:, None, None] for v in (x, r)))
        return log - (len(rows) * np.log(2 * np.pi * noise) + (r**2).sum() / noise) / 2, *rest

    def log_evidence(kept):
        parts = [of_subject(tuple(np.flatnonzero(kept & (subject == k)))) for k in range(18)]
        log, matrix, vector = map(sum, zip(*parts, strict=True))
        return special.logsumexp(prior + log + absorbed(np.diag([1e4, 625]), matrix, vector)[0])

    return Case(model, 180, log_evidence, {"groups": subject, "joint": joint})


def binary_groups(**options):
    rng, group = np.random.default_rng(5), np.arange(120) // 8
    y = rng.random(120) < special.expit(0.3 + rng.normal(0, 1.3, 15)[group])
    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("mean", 0, 2), pm.HalfNormal("sd", 2), shape=15)
        pm.Bernoulli("y", logit_p=effects[group], observed=y)
    mean, sd = grid((-3, 3.5, 40), (0.05, 4.95, 50))
    prior = (stats.norm.logpdf(mean, 0, 2) + stats.norm.logpdf(sd, 0, 2)).ravel()

    @functools.cache
    def of_group(yes, no):
        eta = mean + sd * NODES
        logs = yes * special.log_expit(eta) + no * special.log_expit(-eta) + LOG_NODE_WEIGHTS
        return special.logsumexp(logs, axis=1)

    def log_evidence(kept):
        counts = (np.bincount(group[kept & outcome], minlength=15) for outcome in (y, ~y))
        return special.logsumexp(prior + sum(map(of_group, *counts)))

    return Case(model, 120, log_evidence, {"groups": group} | options)


def walk_by_its_future(first=28):
    rng, rows = np.random.default_rng(6), np.arange(40)
    y = rng.normal(0, 1.2, 40).cumsum() + rng.normal(size=40)
    with pm.Model() as model:
        start, sd = pm.Normal.dist(0, 3), pm.HalfNormal("sd", 2)
        pm.Normal("y", pm.GaussianRandomWalk("x", 0, sd, init_dist=start, shape=40), 1, observed=y)
    (sd,) = grid((0.05, 4, 60))
    covariances = 9 + sd[..., None] ** 2 * np.minimum.outer(rows, rows) + np.eye(40)
    evidence = normal_rows(stats.norm.logpdf(sd, 0, 2), covariances, y)
    return Case(model, 40, evidence, {"leave_out": {k: rows[k:] for k in rows[first:]}})


def gaussian_process():
    rng, x = np.random.default_rng(7), np.linspace(0, 10, 16)
    y = 2 * np.sin(x) + rng.normal(0, 0.3, 16)
    with pm.Model() as model:
        length, height = pm.LogNormal("length", 0, 0.4), pm.LogNormal("height", 0.5, 0.5)
        process = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.Matern32(1, ls=length))
        pm.Normal("y", process.prior("f", X=x[:, None]), 0.3, observed=y)
    length, height = grid((-1.5, 2, 36), (-1.2, 2.5, 36))
    distance = np.sqrt(3) * abs(x[:, None] - x) / np.exp(length[..., None])
    covariances = np.exp(2 * height[..., None] - distance) * (1 + distance) + 0.09 * np.eye(16)
    prior = stats.norm.logpdf(length, 0, 0.4) + stats.norm.logpdf(height, 0.5, 0.5)
    return Case(model, 16, normal_rows(prior, covariances, y))


def mixture(per_label=1, **options):
    """The components are so far apart that a row all but fixes its label."""
    rng, member = np.random.default_rng(8), np.arange(48) // per_label
    y = np.where(rng.random(48 // per_label) < 0.4, 7.0, 0.0)[member] + rng.normal(size=48)
    with pm.Model() as model:
        labels = pm.Bernoulli("label", pm.Beta("share", 2, 2), shape=48 // per_label)
        pm.Normal("y", pm.Normal("shift", 6, 1) * labels[member], 1, observed=y)
    share, shift = grid((0.005, 0.995, 100), (4.5, 9, 46))
    prior = (stats.beta.logpdf(share, 2, 2) + stats.norm.logpdf(shift, 6, 1)).ravel()
    densities = stats.norm.logpdf(y), stats.norm.logpdf(y, shift)

    def log_evidence(kept):
        low, high = (x @ (np.eye(48 // per_label)[member] * kept[:, None]) for x in densities)
        return special.logsumexp(
            prior + np.logaddexp(np.log1p(-share) + low, np.log(share) + high).sum(1)
        )

    return Case(model, 48, log_evidence, options)


def change_point():
    rng, year = np.random.default_rng(9), np.arange(30)
    y = rng.poisson(np.where(year < 12, 7, 1.5))
    with pm.Model() as model:
        early, late = pm.Gamma("rates", 2, 0.5, shape=2)
        pm.Poisson(
            "y", pm.math.switch(year < pm.DiscreteUniform("change", 0, 29), early, late), observed=y
        )

    def log_evidence(kept):
        sides = np.array([year < year[:, None], year >= year[:, None]]) & kept
        logs = special.gammaln(2 + sides @ y) - (2 + sides @ y) * np.log(0.5 + sides.sum(axis=2))
        return special.logsumexp(logs.sum(axis=0)) - special.gammaln(y[kept] + 1).sum()

    return Case(model, 30, log_evidence)


CASES: dict[str, Callable[[], Case]] = {
    "influential_point": influential_point,
    "largest_of_a_uniform": largest_of_a_uniform,
    "row_effects": row_effects,
    "row_effects_3_fold": lambda: row_effects(groups=np.arange(60) % 3),
    "row_effects_3_fold_joint": lambda: row_effects(groups=np.arange(60) % 3, joint=True),
    "gamma_effects": gamma_effects,
    "bym2": bym2,
    "bym2_neighbours": lambda: bym2(neighbours=True),
    "sleepstudy_by_subject": sleepstudy,
    "sleepstudy_joint": lambda: sleepstudy(joint=True),
    "binary_by_group": binary_groups,
    "binary_joint": lambda: binary_groups(joint=True),
    "walk_by_its_future": walk_by_its_future,
    "gaussian_process": gaussian_process,
    "mixture": mixture,
    "latent_classes": lambda: mixture(4),
    "latent_classes_by_group": lambda: mixture(4, groups=np.arange(48) // 4),
    "change_point": change_point,
}
