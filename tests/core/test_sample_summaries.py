"""What is read from a sample does not depend on its units, and its bins are exact."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_laplace._core.marginals.from_moments import nearly_normal_margins
from pymc_laplace._core.marginals.from_sample import margins_of
from pymc_laplace._core.marginals.quantiles import LEVELS
from pymc_laplace._core.marginals.table import Route
from pymc_laplace._core.sampling.bins import CUTS, binned
from pymc_laplace._core.sampling.sobol import ScoreRows

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


@quick
@given(st.floats(-12, 12), st.sampled_from([-1, 1]))
def test_which_moments_exist_does_not_depend_on_the_units(power, sign):
    one, other = np.random.default_rng(0).normal(size=(2, 8192))
    values = np.stack([one / other, one, special.expit(3 * one - 6)])
    found = margins_of(sign * 10.0**power * values, None, Route.DRAWS).finite_moments
    assert found.tolist() == [0, 3, 3]


@quick
@given(st.integers(0, 1000), st.sampled_from([50, 300, 5000]))
def test_bins_are_those_of_a_search(seed, count):
    normal = np.random.default_rng(seed).normal(size=(4, count))
    values = np.stack([normal[0], 1e9 + normal[1], np.exp(3 * normal[2]), normal[3].round()])
    edges = np.quantile(values, CUTS, axis=1, method="lower").T
    values[:, :3] = -np.inf, np.inf, np.nan
    expected = [cuts.searchsorted(row) for cuts, row in zip(edges, values, strict=True)]
    assert np.array_equal(np.delete(binned(values, edges), 2, 1), np.delete(expected, 2, 1))


def test_each_column_of_many_scores_has_every_stratum():
    scores = ScoreRows(64, 500, np.random.default_rng(0))[np.arange(64)]
    strata = np.floor(32 * special.ndtr(scores[::2]))
    assert np.array_equal(np.sort(strata, axis=0), np.tile(np.arange(32)[:, None], 500))
    assert np.array_equal(scores[1::2], -scores[::2])
    assert len(np.unique(scores, axis=1).T) == 500


@pytest.mark.parametrize("dim", [100, 1000, 8000])
def test_totals_and_maxima_of_many_scores_have_their_laws(dim):
    totals, maxima = [], []
    for seed in range(5):
        scores = ScoreRows(2000, dim, np.random.default_rng(seed))[np.arange(0, 2000, 2)]
        totals.append(scores.sum(axis=1))
        maxima.append(scores.max(axis=1))
    assert np.var(totals) == pytest.approx(dim, rel=0.06)
    assert stats.kstest(special.ndtr(np.ravel(maxima)) ** dim, "uniform").pvalue > 0.01


def test_three_moments_stand_only_for_marginals_that_they_describe():
    levels = (np.arange(4000) + 0.5) / 4000
    laws = [stats.norm(1e6, 2), stats.gamma(20), stats.loggamma(8), stats.t(8), stats.gamma(3)]
    laws += [stats.uniform(), stats.dgamma(3)]
    points = np.random.default_rng(0).permuted([law.ppf(levels) for law in laws], axis=1).T
    columns, margins = nearly_normal_margins(points, Route.NESTED)
    assert columns.tolist() == [0, 1, 2]
    for law, x, moments in zip(laws, margins.table.x, margins.moments, strict=False):
        assert np.abs(law.cdf(x) - LEVELS).max() < 0.003
        assert moments[1] == pytest.approx(law.std(), rel=1e-3)
