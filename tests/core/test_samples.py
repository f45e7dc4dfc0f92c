"""Weights, smoothing, thinning and interpolation."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

from pymc_laplace._core.marginals.from_sample import margins_of
from pymc_laplace._core.marginals.quantiles import LEVELS, NORMAL_DENSITY, SCORES, Quantiles
from pymc_laplace._core.nested.design.interpolation import Interpolator
from pymc_laplace._core.problem.dependence import NONE, SEVERAL, sole_groups
from pymc_laplace._core.sampling.bins import CUTS, binned, cumulative
from pymc_laplace._core.sampling.copula import Copula
from pymc_laplace._core.sampling.sobol import normal_scores
from pymc_laplace._core.sampling.student_mixture import StudentMixture, adapt
from pymc_laplace._core.sampling.thinning import balanced_choice
from pymc_laplace._core.weights import Weights, normalised
from tests.strict import assert_allclose, assert_array_equal


def _table(law):
    x = np.where(SCORES < 0, law.ppf(LEVELS), law.isf(LEVELS[::-1]))
    return Quantiles(x[None], (NORMAL_DENSITY / law.pdf(x))[None])


@pytest.mark.parametrize(
    ("law", "count"),
    [(stats.cauchy(), 0), (stats.t(2), 1), (stats.t(3), 2), (stats.t(6), 3), (stats.lognorm(1), 3)],
)
def test_moments_that_do_not_exist_are_known(law, count):
    assert _table(law).finite_moments()[0] == count


def test_moments_from_quantiles():
    expected = [5, np.sqrt(5), 2 / np.sqrt(5), 4]
    assert_allclose(_table(stats.gamma(5)).moments()[0], expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).ppf((np.arange(20000) + 0.5) / 20000)
    assert Weights.of(np.log(weights)).pareto_k == pytest.approx(shape, abs=0.05)


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(2), stats.beta(0.5, 3), stats.t(3)])
def test_a_sample_gives_a_smooth_marginal_inside_its_range(law):
    values = law.rvs((1, 8192), random_state=0)
    table = margins_of(values, None, 0).table
    assert np.abs(law.cdf(table.x) - LEVELS).max() < 0.015
    assert values.min() - 1e-12 <= table.x.min() <= table.x.max() <= values.max() + 1e-9
    assert_allclose(table.pdf[0, 50:79], law.pdf(table.x[0, 50:79]), rtol=0.15)


def test_binning_equals_a_search():
    values = np.random.default_rng(0).standard_t(2, size=(2, 5000))
    edges = np.stack([special.ndtri(CUTS), np.exp(3 * special.ndtri(CUTS))])
    values[0, :63] = edges[0]
    expected = [cuts.searchsorted(x) for cuts, x in zip(edges, values, strict=True)]
    assert_array_equal(binned(values, edges), expected)


def test_thinning_gives_distinct_draws_that_beat_sampling_noise():
    rng = np.random.default_rng(0)
    points = 1.3 * rng.normal(size=(6, 30000))
    weights = normalised(
        (stats.norm.logpdf(points) - stats.norm.logpdf(points, 0, 1.3)).sum(axis=0)
    )
    bins = binned(points, np.tile(special.ndtri(CUTS), (6, 1)))
    chosen = balanced_choice(bins, np.tile(CUTS, (6, 1)), weights, 4000, rng)
    assert len(set(chosen)) == 4000
    assert np.abs(cumulative(bins[:, chosen], np.full(4000, 1 / 4000)) - CUTS).max() < 0.005
    assert (
        stats.kstest(np.square(points[:, chosen]).sum(axis=0), stats.chi2(6).cdf).statistic < 0.03
    )


@pytest.mark.parametrize("dim", [3, 500])
def test_scores_are_stratified_and_uncorrelated(dim):
    scores = normal_scores(4096, dim, np.random.default_rng(0))
    assert stats.kstest(scores[:, -1], "norm").statistic < 0.001
    assert np.abs(np.corrcoef(scores.T) - np.eye(dim)).max() < 0.13


def test_copula_density_and_inverse():
    root = np.array([[2.0, 0.0], [1.5, 0.5]])
    sd = np.linalg.norm(root, axis=1)
    copula = Copula(Quantiles.skewed(np.ones(2), sd, np.zeros(2)), root)
    sample = copula.sample(256, np.random.default_rng(0))
    expected = stats.multivariate_normal(np.ones(2), root @ root.T).logpdf(sample.points)
    assert_allclose(sample.log_density, expected, atol=1e-5)
    assert_allclose(copula.push(copula.pull(sample.points)[0])[0], sample.points, atol=1e-6)


def test_mixture_adapts_to_a_banana_and_integrates_it():
    def banana(points):
        return stats.norm.logpdf(points[:, 0]) + stats.norm.logpdf(
            points[:, 1], points[:, 0] ** 2, 0.3
        )

    rng = np.random.default_rng(0)
    start = StudentMixture.guarded(np.ones(1), np.zeros((1, 2)), np.diag([1, 0.09])[None])
    mixture, share = adapt(banana, start, 4096, 10, rng)
    points = mixture.sample(30000, rng)
    assert share > 0.4
    assert Weights.of(banana(points) - mixture.log_density(points)).log_mean == pytest.approx(
        0, abs=0.01
    )


def test_mixture_adapts_in_many_dimensions_from_small_rounds_and_needless_components():
    rng, dim = np.random.default_rng(0), 16
    sds = np.geomspace(0.5, 1.6, dim)

    def log_target(points):
        return stats.norm.logpdf(points, 0, sds).sum(axis=1)

    centres = 0.3 * rng.normal(size=(8, dim))
    start = StudentMixture.guarded(np.full(8, 1 / 8), centres, np.tile(np.eye(dim), (8, 1, 1)))
    mixture = adapt(log_target, start, 600, 12, rng)[0]
    points = mixture.sample(20000, rng)
    assert Weights.of(log_target(points) - mixture.log_density(points)).share > 0.45


def test_outputs_are_traced_to_their_groups():
    def function(x):
        return np.column_stack([x[:, 5] ** 2, x[:, 0] * x[:, 1], x[:, 1] + x[:, 2], x[:, 6]])

    groups = np.array([0, 0, 1, 2, 3, 4, -1])
    found = sole_groups(function, np.ones(7), np.linspace(2, 3, 7), groups)
    assert found.tolist() == [4, 0, SEVERAL, NONE]


def test_interpolation_equals_scipy_with_and_without_each_node():
    rng = np.random.default_rng(0)
    nodes, points = rng.normal(size=(40, 2)), rng.normal(size=(9, 2))
    values, spline = np.sin(nodes).sum(axis=1), Interpolator(nodes)

    def scipy_spline(rows):
        return interpolate.RBFInterpolator(nodes[rows], values[rows], kernel="cubic", degree=2)

    found = spline.basis(points) @ spline.coefficients(values)
    assert_allclose(found, scipy_spline(slice(None))(points), atol=1e-7)
    without_first = values[0] - scipy_spline(slice(1, None))(nodes[:1])[0]
    assert spline.left_out_errors(values)[0] == pytest.approx(without_first, abs=1e-7)
