"""Models for ``benchmarks.structure`` whose cost lies in how the density is evaluated. Each is
written plainly, or ``by_hand`` in the form that is quickest for a sampler."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import spsolve


def matern_field(size: int, by_hand: bool, *, has_counts: bool = False) -> None:
    """A field on a square mesh. By hand it uses the mesh's eigenvalues, which few meshes have."""
    from pytensor.sparse import as_sparse, structured_dot

    side, rng = round(size**0.5), np.random.default_rng(0)
    steps = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side))
    stiffness = sparse.csr_matrix(sparse.kronsum(steps.T @ steps, steps.T @ steps))
    mass = sparse.identity(side**2, format="csr")
    truth = 2 + spsolve(0.5 * mass + stiffness, rng.normal(size=side**2))
    kappa, tau = pm.LogNormal("kappa", -1, 1), pm.LogNormal("tau", 0, 1)
    if by_hand:
        field, waves = (
            pm.Flat("field", shape=side**2),
            2 - 2 * np.cos(np.pi * np.arange(side) / side),
        )
        noise = kappa * field + structured_dot(as_sparse(stiffness), field[:, None])[:, 0]
        half = side**2 * pt.log(tau) / 2 + pt.log(kappa + waves + waves[:, None]).sum()
        pm.Potential("prior", half - tau * (noise**2).sum() / 2)
    else:
        c, g, g2 = map(as_sparse, (mass, stiffness, stiffness @ stiffness))
        precision = tau * (kappa**2 * c + 2 * kappa * g + g2)
        field = pm.MvNormal("field", np.zeros(side**2), tau=precision.toarray())
    mean = pm.Normal("level", 0, 3) + field
    if has_counts:
        pm.Poisson("y", pt.exp(mean), observed=rng.poisson(np.exp(truth)))
    else:
        pm.Normal("y", mean, 0.3, observed=rng.normal(truth, 0.3))


def matern_counts(size: int, by_hand: bool) -> None:
    matern_field(size, by_hand, has_counts=True)


def state_space(size: int, by_hand: bool) -> None:
    """A level and a cycle. Written plainly it needs pymc-extras."""
    rng, month = np.random.default_rng(0), np.arange(size)
    y = np.cumsum(rng.normal(0, 0.1, size)) + np.sin(month * np.pi / 6) + rng.normal(0, 0.4, size)
    noise, cycle = pm.HalfNormal("sigma_noise", 0.5), pm.HalfNormal("sigma_cycle", 0.5)
    level = pm.HalfNormal("sigma_trend", 0.5, shape=1)
    if not by_hand:
        from pymc_extras.statespace import structural

        parts = structural.LevelTrend(order=1, innovations_order=1, name="trend")
        parts += structural.Cycle(name="cycle", cycle_length=12, innovations=True)
        system = (parts + structural.MeasurementError(name="noise")).build(verbose=False)
        pm.modelcontext(None).add_coords(system.coords)
        pm.Deterministic("P0", 4 * pt.eye(3))
        pm.Deterministic("initial_trend", pt.zeros(1))
        pm.Deterministic("params_cycle", pt.zeros(2))
        system.build_statespace_graph(y[:, None])
        return
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    move = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])

    def step(seen: Any, mean: Any, cov: Any, shocks: Any, variance: Any) -> tuple[Any, ...]:
        error, link = seen - mean[0] - mean[1], cov[0] + cov[1]
        spread = link[0] + link[1] + variance
        mean, cov = mean + link * error / spread, cov - link[:, None] * link / spread
        return move @ mean, move @ cov @ move.T + shocks, pt.log(spread) + error**2 / spread

    shocks = pt.diag(pt.stack([level[0], cycle, cycle]) ** 2)
    starts = [pt.zeros(3), pt.as_tensor(4 * np.eye(3)), None]
    terms = pytensor.scan(step, [pt.as_tensor(y)], starts, [shocks, noise**2], return_updates=False)
    pm.Potential("y", -terms[2].sum() / 2)


def looped_groups(size: int, by_hand: bool) -> None:
    """A variable and a likelihood for each group, from a Python loop."""
    rng = np.random.default_rng(0)
    counts = [rng.poisson(np.exp(rng.normal(2, 0.5)), rng.integers(2, 12)) for _ in range(size)]
    mean, sd = pm.Normal("mean", 0, 3), pm.HalfNormal("sd", 1)
    if by_hand:
        group = np.repeat(np.arange(size), list(map(len, counts)))
        effects = pm.Normal("effects", mean, sd, shape=size)
        pm.Poisson("y", pt.exp(effects[group]), observed=np.concatenate(counts))
        return
    for k, own in enumerate(counts):
        pm.Poisson(f"y{k}", pt.exp(pm.Normal(f"effect{k}", mean, sd)), observed=own)
