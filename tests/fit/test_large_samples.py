"""The short cuts that large fits take give what the plain way gives."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_laplace._core import chunks
from pymc_laplace._core.fit.nested import NestedApproximation
from pymc_laplace._core.problem.scalar_values import ScalarValues
from pymc_laplace._core.weights import Weights
from tests.fit.helpers import draws, fit, gap, use_only
from tests.model.oracle import bind
from tests.strict import assert_allclose


def _counts(groups):
    y = np.random.default_rng(0).poisson(4, (groups, 3))
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mu"), pm.LogNormal("sd", -1, 0.2), shape=groups)
        pm.Poisson("y", pm.math.exp(effect)[:, None], observed=y)
    return model


def test_scalars_read_from_the_points_are_those_reported():
    posterior = bind(_counts(700)).posterior_of_free_variables()[0]
    rng = np.random.default_rng(1)
    points, scalars = rng.normal(size=(5, 702)), rng.permutation(702)
    assert np.count_nonzero(posterior.copies.sources < 0) == 1
    expected = posterior.report(points).T[scalars]
    assert np.array_equal(ScalarValues(posterior, points)[scalars], expected)


def test_a_large_fit_does_not_depend_on_the_cores(monkeypatch):
    monkeypatch.setattr(chunks, "usable_cores", lambda: 2)
    one, two = (fit(_counts(3000), cores=cores) for cores in (1, 2))
    assert np.array_equal(draws(one, "effect"), draws(two, "effect"))


def test_draws_of_many_normal_effects_are_unpaired_and_have_the_right_maximum():
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.LogNormal("sd", 0, 1e-3), shape=2500)
        pm.Normal("y", effect, 1, observed=np.zeros(2500))
        pm.Deterministic("largest", effect.max())
    result = fit(model)
    assert gap(result, "largest", lambda x: special.ndtr(x * np.sqrt(2)) ** 2500) < 0.03
    found = draws(result, "effect")
    assert abs(np.mean(found[1:] * found[:-1]) / found.var()) < 0.01


def test_a_widened_sample_has_the_true_density(monkeypatch):
    """Its weights then average to the evidence, here a normal integral over one scale."""
    y, estimates = np.random.default_rng(2).normal(0, 1.5, 12), []
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=12), 1, observed=y)
    assess = NestedApproximation.assess

    def widening(self, sample, check):
        points, log_density = self.widened(
            2 * len(sample.points), np.random.default_rng(0), fresh=False
        )
        assert np.array_equal(points[: len(sample.points)], sample.points)
        estimates.append(Weights.of(self.posterior.target.value(points) - log_density).log_mean)
        return assess(self, sample, check)

    monkeypatch.setattr(NestedApproximation, "assess", widening)
    use_only(monkeypatch, "nested")
    fit(model)
    sd = (np.arange(6000) + 0.5) / 1000
    terms = stats.norm.logpdf(y[:, None], 0, np.hypot(sd, 1)).sum(axis=0)
    true = special.logsumexp(terms + stats.halfnorm.logpdf(sd)) - np.log(1000)
    assert estimates == [pytest.approx(true, abs=0.01)]


def test_the_edges_of_a_map_are_read_without_a_copy_of_its_matrix():
    adjacency = np.eye(2500, k=1, dtype=int) + np.eye(2500, k=-1, dtype=int)
    with pm.Model() as model:
        pm.ICAR("field", W=adjacency)
    tracemalloc.start()
    try:
        target = bind(model).target
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < adjacency.nbytes
    field = np.random.default_rng(3).normal(size=2500)
    field -= field.mean()
    values = target.value(np.stack([field, 0 * field]))
    assert_allclose(values[0] - values[1], -np.square(np.diff(field)).sum() / 2)
