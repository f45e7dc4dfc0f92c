"""Newton, profiles, the expansion and Shun and McCullagh's term, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_laplace._core.formulas.densities import ProfileCurves
from pymc_laplace._core.formulas.expansion import expand
from pymc_laplace._core.formulas.profile import Effort, End, Scalars, trace
from pymc_laplace._core.formulas.shun_mccullagh import second_order
from pymc_laplace._core.linalg.factor import dense_factor
from pymc_laplace._core.linalg.pattern import find_pattern
from pymc_laplace._core.linalg.structure import Structure
from pymc_laplace._core.marginals.quantiles import LEVELS
from pymc_laplace._core.modes.newton import NewtonProblem, Status, maximise
from pymc_laplace._core.modes.search import find_mode
from pymc_laplace._core.problem.differences import Differenced, products_from_gradient
from pymc_laplace._core.problem.target import Cost
from tests.core.targets import Rows, bernoulli, log_gammas
from tests.strict import assert_allclose


def _mode(target):
    return find_mode(NewtonProblem(target), np.zeros(target.dim), "abcdefgh" * 20, 1e-20)


def _curves(target, effort=Effort(step=0.3, tolerance=1e-12)):  # noqa: B008
    mode = _mode(target)
    space = mode.whiten(target)
    scalars = Scalars.coordinates(space, np.arange(target.dim))
    return [ProfileCurves(profile) for profile in trace(space, mode.value, scalars, effort)]


def _gap(table, shape):
    return np.abs(stats.loggamma(shape).cdf(table.x[0]) - LEVELS).max()


def test_each_start_converges_or_fails_by_itself():
    starts = np.array([[0.0, 0.0], [np.nan, 0.0], [30.0, -30.0], [-30.0, 5.0]])
    maxima = maximise(NewtonProblem(log_gammas([3, 8])), starts, 1e-18)
    assert maxima.status.tolist() == [0, Status.NOT_FINITE, 0, 0]
    assert_allclose(maxima.points[maxima.converged], [np.log([3, 8])] * 3)


def test_a_saddle_is_not_taken_for_a_mode():
    saddle = Rows(np.zeros((1, 2)), np.diag([1.0, -1.0]), bernoulli(0))
    assert (
        maximise(NewtonProblem(saddle), np.zeros((1, 2)), 1e-12).status[0] == Status.NOT_A_MAXIMUM
    )


@pytest.mark.parametrize("shape", [0.3, 2, 40])
def test_integrated_density_is_exact_in_one_dimension(shape):
    curves = _curves(log_gammas([shape]))[0]
    table, log_mass = curves.integrated()
    assert curves.profile.ends == (End.DIED, End.DIED)
    assert _gap(table, shape) < 5e-5
    stirling = (shape - 0.5) * np.log(shape) - shape + 0.5 * np.log(2 * np.pi)
    assert log_mass == pytest.approx(special.gammaln(shape) - stirling, abs=1e-4)


def test_rstar_error_falls_at_third_order():
    errors = [_gap(_curves(log_gammas([n]))[0].inverted_rstar(), n) for n in (8, 32)]
    assert np.log(errors[1] / errors[0]) / np.log(4) == pytest.approx(-1.5, abs=0.15)


def test_rstar_is_smooth_through_the_mode():
    """For a log-gamma law its limit there is a third of the skewness of the log-density."""
    modified, _ = _curves(log_gammas([4]))[0].modified_root(np.array([-1e-4, 0, 1e-9, 1e-4]))
    assert_allclose(modified, 1 / 6, atol=2e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-0.9, 0.9))
def test_a_marginal_ignores_the_units_and_mixing_of_the_other_coordinates(first, second, mix):
    scales = 10.0 ** np.array([first, second])
    plain = _curves(log_gammas([3, 5]))[0].integrated()[0]
    mixed = _curves(log_gammas([3, 5], np.array([[1, 0], [mix, 1]]) * scales))[0].integrated()[0]
    assert_allclose(mixed.x[0, 20:-20] * scales[0], plain.x[0, 20:-20], atol=1e-6)


def test_expansion_gives_the_moments_of_log_gammas_and_knows_its_error():
    shapes = np.array([4.0, 60.0, 400.0])
    target = log_gammas(shapes)
    expansion = expand(_mode(target).whiten(target))
    mean, sd = expansion.margins.moments()[:, :2].T
    assert (np.abs(mean - special.digamma(shapes)) < 0.1 / shapes**2).all()
    assert (np.abs(sd**2 * shapes - special.polygamma(1, shapes) * shapes) < 0.3 / shapes**2).all()
    gaps = np.array([_gap(expansion.margins[[k]], shape) for k, shape in enumerate(shapes)])
    assert (gaps < expansion.error).all()
    assert (expansion.error[1:] < 0.003).all()


def _glmm():
    rng, rows = np.random.default_rng(3), np.arange(60)
    groups, x = np.eye(12)[rows // 5], rng.normal(size=(60, 1))
    design = np.hstack([groups, groups * x, np.ones((60, 1)), x])
    return Rows(design, 0.7 * np.eye(26), bernoulli(rng.integers(2, size=60)))


def _epsilon_by_rows(target, mode):
    _, _, _, third, fourth = target.derivatives(target.design @ mode.point)
    pairs = target.design @ mode.root @ mode.root.T @ target.design.T
    own = np.diag(pairs)
    return (
        fourth @ own**2 / 8
        + third * own @ pairs @ (third * own) / 8
        + third @ pairs**3 @ third / 12
    )


def test_epsilon_by_classes_equals_the_sums_over_rows():
    target = _glmm()
    mode = _mode(target)
    point, expected = mode.point[None], _epsilon_by_rows(target, mode)
    dense = dense_factor(target.curvature(point)[2])
    by_axes = second_order(target, point, dense, np.arange(26), 26)
    assert by_axes.epsilon[0] == pytest.approx(expected, rel=1e-4)

    def multiply(directions):
        return target.products(point, directions[None])[2][0]

    structure = Structure(find_pattern(multiply, np.ones(26), np.random.default_rng(0), 10**6), [])
    factor = structure.factor(structure.entries(multiply(structure.directions)[None]))
    classes, n_interior = structure.probe_classes(8)
    by_classes = second_order(target, point, factor, classes, n_interior)
    assert classes.max() == 3
    assert by_classes.epsilon[0] == pytest.approx(expected, rel=1e-4)
    shifts = [f.root(c.shift[:, None]) for f, c in ((dense, by_axes), (factor, by_classes))]
    assert_allclose(*shifts, atol=1e-5)


def test_corrections_of_log_gammas():
    shapes = np.array([2.0, 9.0])
    target = log_gammas(shapes)
    point = np.log(shapes)[None]
    found = second_order(
        target, point, dense_factor(target.curvature(point)[2]), np.zeros(2, int), 1
    )
    assert found.epsilon[0] == pytest.approx((1 / (12 * shapes)).sum(), rel=1e-4)
    assert_allclose(found.skewness[0], -(shapes**-0.5), rtol=1e-4)
    assert_allclose(found.widening[0], 0.5 / shapes, rtol=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_differences_follow_the_scale_of_the_posterior(scale):
    target = log_gammas([3, 5], np.array([[1, 0.5], [0, 1]]) * [scale, 1])
    point, axes = _mode(target).point[None] * 0.9, np.eye(2)[None]
    exact = target.products(point, axes)[2]
    by_values = Differenced.scaled_at(target.value, point[0], 2, Cost()).products(point, axes)[2]
    assert_allclose(products_from_gradient(target.gradient, point, axes)[2], exact, rtol=1e-6)
    assert_allclose(by_values, exact, rtol=2e-3)
