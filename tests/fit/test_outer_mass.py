"""Mass of the outer density that lies away from its main mode, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from benchmarks.generated.recipes import generate
from tests.fit.helpers import draws, fit, grid_cdfs


def test_a_thin_arm_where_two_scales_trade_off():
    """The noise can take over from the effects, on a ridge at right angles to the main one."""
    y = 3.5 * stats.norm.ppf((np.arange(10) + 0.5) / 10)
    with pm.Model() as model:
        effects = pm.HalfCauchy("scale", 5) * pm.Normal("z", shape=10)
        pm.Normal("y", effects, pm.InverseGamma("noise", 1, 0.05), observed=y)
    u = np.linspace(-14, 5, 500)
    x = np.exp(u)
    total = x[:, None] ** 2 + x**2
    log_prior = (stats.halfcauchy.logpdf(x, 0, 5) + u)[:, None] + u
    log_prior += stats.invgamma.logpdf(x, 1, scale=0.05)
    cdf = grid_cdfs([u, u], log_prior - 5 * np.log(total) - y @ y / (2 * total))[0]
    assert (draws(fit(model), "scale") < 1.5).mean() == pytest.approx(cdf(np.log(1.5)), rel=0.25)


@pytest.mark.parametrize(
    "index", [241, 192, 399], ids=["a light mode", "over eight modes", "a flat start"]
)
def test_the_position_of_a_signal_in_groups(index):
    problem = generate(9, index)
    x, cdf = problem.truth().curves["a"]
    found = draws(fit(problem.build()), "a")
    assert stats.kstest(found, lambda at: np.interp(at, x, cdf)).statistic < 0.02


def test_the_tail_of_the_mean_of_skewed_effects():
    """A hundred log variances, each with one observation."""
    model = generate(9, 27).build()
    # By the problem's own quadrature, which takes several seconds.
    values, areas = np.array([-0.35022, -0.20806]), np.array([1e-3, 1e-2])
    assert pml.Laplace(model, random_seed=0).cdf("a", values) == pytest.approx(areas, rel=0.12)
