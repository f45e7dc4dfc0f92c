"""Tail areas of functions with several branches, of one effect among many, and of arrays."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import pymc_laplace as pml
from tests.strict import assert_allclose

norm = stats.norm
MU, SD = np.array([5, 2.5, 4.5]), np.array([0.25, 1.1, 1.0])


@pytest.fixture(scope="module")
def normals():
    with pm.Model():
        pm.Normal("z", MU, SD)
        pm.Normal("w", shape=12)
        return pml.Laplace(random_seed=1)


def ratio_above(value):
    """Of z[0] / z[2], for a positive value."""
    within = lambda a: norm.cdf(a / value, MU[2], SD[2]) - norm.cdf(0, MU[2], SD[2])  # noqa: E731
    return integrate.quad(lambda a: norm.pdf(a, MU[0], SD[0]) * within(a), 3, 7)[0]


def product_above(value):
    return 2 * integrate.quad(lambda a: norm.pdf(a) * norm.sf(value / a), 0, 12)[0]


BRANCHES = {
    "maximum": (lambda z, w: z[:2].max(), "sf", 7.2, -np.expm1(norm.logcdf(7.2, MU, SD)[:2].sum())),
    "maximum of many": (lambda z, w: w.max(), "sf", 5, 12 * norm.sf(5)),
    "minimum": (lambda z, w: w[:3].min(), "sf", 2, norm.sf(2) ** 3),
    "beyond a pole": (lambda z, w: z[0] / z[2], "cdf", 0, norm.cdf(-4.5)),
    "beside a pole": (lambda z, w: z[0] / z[2], "sf", 500, ratio_above(500)),
    "reciprocal": (lambda z, w: 1 / z[2], "cdf", -1, norm.cdf(-4.5) - norm.cdf(-5.5)),
    "fold": (lambda z, w: abs(z[2]), "cdf", 1e-3, 2e-3 * norm.pdf(4.5)),
    "both tails": (lambda z, w: abs(w[0] + 0.1), "sf", 5, norm.sf(4.9) + norm.sf(5.1)),
    "product": (lambda z, w: w[0] * w[1], "sf", 10, product_above(10)),
    "sphere": (lambda z, w: (w**2).sum(), "sf", 50, stats.chi2.sf(50, 12)),
    "ball": (lambda z, w: (w**2).sum(), "cdf", 1, stats.chi2.cdf(1, 12)),
    "jump": (lambda z, w: w[0] + 9 * (w[1] > 4.5), "sf", 5.5, norm.sf(5.5) + norm.sf(4.5)),
    "many slivers": (lambda z, w: pt.sin(5 * w[0]), "sf", 0.9999, np.arccos(0.9999) / np.pi),
    "steps": (lambda z, w: pt.floor(w[0]), "sf", 4, norm.sf(5)),
    "edge of a flat part": (lambda z, w: pt.maximum(w[0] - 5, 0), "sf", 0, norm.sf(5)),
    "flat part": (lambda z, w: pt.maximum(w[0], 0), "sf", 5, norm.sf(5)),
}


@pytest.mark.parametrize("name", BRANCHES)
def test_every_branch_is_counted(normals, name):
    function, side, value, exact = BRANCHES[name]
    g = function(normals["z"], normals["w"])
    assert getattr(normals, side)(g, value) == pytest.approx(exact, rel=0.2, abs=0)


def test_a_named_method_that_follows_one_branch_warns(normals):
    with pytest.warns(pml.ApproximationWarning, match="does not suit"):
        normals.sf(normals["z"][:2].max(), 7.2, "rstar")


def test_many_values_are_bracketed(normals):
    values = np.linspace(5.5, 6.6, 40)
    exact = -np.expm1(norm.logcdf(values[:, None], MU[:2], SD[:2]).sum(axis=1))
    assert_allclose(normals.sf(normals["z"][:2].max(), values), exact, rtol=0.2)


def test_a_sum_of_heavy_tails_has_a_branch_for_each():
    with pm.Model():
        x = pm.StudentT("x", 3, shape=2)
        found = pml.Laplace(random_seed=1).sf(x.sum(), 60)
    term = lambda a: stats.t.pdf(a, 3) * stats.t.sf(60 - a, 3)  # noqa: E731
    exact = integrate.quad(term, -2000, 2000, points=[-10, 0, 10, 50, 60, 70], limit=200)[0]
    assert found == pytest.approx(exact, rel=0.2)


def test_lines_from_the_mode_that_holds_the_event_see_the_other_too():
    roots, grid = np.linspace(2, 4, 30), np.linspace(-4, 4, 8001)
    with pm.Model() as model:
        x = pm.Normal("x", np.where(np.arange(30) == 0, 0.1, roots), 1)
        pm.Normal("y", x**2, 0.5, observed=roots**2)
    mass = special.softmax(stats.norm.logpdf(grid, 0.1) + stats.norm.logpdf(4, grid**2, 0.5))
    found = pml.Laplace(model, random_seed=0).cdf(x[0], -2.2)
    assert_allclose(found, mass[grid < -2.2].sum(), rtol=0.1)


def test_narrow_modes_along_a_line_are_not_stepped_over():
    weights, centres, widths = np.array([[0.4, 0.4, 0.2], [-2.0, 1.0, 4.0], [0.06, 0.06, 0.6]])
    with pm.Model():
        x, y = pm.NormalMixture("x", weights, centres, widths), pm.Normal("y", 0, 0.1)
        found = pml.Laplace(random_seed=1).sf(x + y, 5.5)
    assert found == pytest.approx(weights @ norm.sf(5.5, centres, np.hypot(widths, 0.1)), rel=0.15)


class Rates:
    """Given b, each rate is Gamma(3 + y, 1 + b)."""

    y = np.random.default_rng(3).poisson(np.random.default_rng(4).gamma(3, 1.5, 150))
    b = np.exp(np.linspace(-2, 1, 600))
    weights = special.softmax(
        norm.logpdf(np.log(b)) + stats.nbinom.logpmf(y[:, None], 3, b / (1 + b)).sum(axis=0)
    )
    above = staticmethod(
        lambda value: stats.gamma.sf(np.multiply.outer(value, 1 + Rates.b), 3 + Rates.y[:, None])
    )


@pytest.fixture(scope="module", params=["auto", ["rate"]], ids=["exact", "nested"])
def rates(request):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 3, pm.LogNormal("b"), shape=150), observed=Rates.y)
        return pml.Laplace(latent=request.param, random_seed=1)


def test_the_far_tail_of_one_effect_among_many(rates):
    k, values = Rates.y.argmin(), [5, 9, 14]
    exact = [Rates.above(value)[k] @ Rates.weights for value in values]
    assert_allclose(rates.sf(f"rate[{k}]", values), exact, rtol=0.15)


def test_the_largest_of_many_effects(rates):
    exact = Rates.above(28).sum(axis=0) @ Rates.weights
    assert rates.sf(rates["rate"].max(), 28) == pytest.approx(exact, rel=0.2)


def test_every_effects_exceedance_in_one_call(rates):
    assert_allclose(rates.sf("rate", 7), Rates.above(7) @ Rates.weights, rtol=0.2)


def test_values_are_broadcast_against_an_array(normals):
    values = np.array([[0.0], [4.0]])
    assert_allclose(normals.cdf("z", values), norm.cdf(values, MU, SD), rtol=0.05)
    assert_allclose(normals.sf("z", MU + SD, "rstar"), 3 * [norm.sf(1)], rtol=1e-5)
    levels = np.arange(12).reshape(3, 4) - 3
    assert_allclose(normals.sf(normals["w"].reshape((3, 4)), levels), norm.sf(levels), rtol=0.1)
    with pytest.raises(ValueError, match="broadcast"):
        normals.sf("z", [1, 2])


def test_an_array_with_second_branches_is_right_or_warns(normals):
    w = normals["w"]
    g = pt.maximum(0.2 * w + 3, w[::-1])
    with pytest.warns(pml.ApproximationWarning, match="4 of the areas"):
        found = normals.sf(g, 4.2)
    assert np.isclose(found, norm.sf(4.2), rtol=0.2, atol=0).sum() == 8


def test_a_constant_has_exact_areas(normals):
    w = normals["w"]
    assert normals.sf(0 * w[0] + 2, [1, 2]).tolist() == [1, 0]
    pinned = pt.concatenate([0 * w[:1] + 2, w[1:]])
    assert_allclose(normals.sf(pinned, 2), [0] + 11 * [norm.sf(2)], rtol=0.1)
