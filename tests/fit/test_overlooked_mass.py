"""A plateau that a narrow pass joins to the peak, where no draw of a Laplace approximation goes."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from benchmarks.generated.recipes import generate
from pymc_laplace._core.fit.assessed import Assessed
from pymc_laplace._core.fit.cross_check import RANGE_SCORE, overlooked_mass
from pymc_laplace._core.marginals.table import Margins
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import draws, fit


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_hinge_may_move_beyond_the_data(seed):
    problem, levels = generate(2, 427, "kinks"), np.linspace(0.05, 0.95, 19)
    result = fit(problem.build(), random_seed=seed)
    exact = problem.truth().cdf("a", np.quantile(draws(result, "a"), levels))
    assert np.abs(exact - levels).max() < 0.03


def _overlooked(remote_share):
    """What a wide importance sample says of one that covers only the standard normal part."""
    with pm.Model() as model:
        pm.Normal("x")
    posterior = Binding(ModelGraphs(model, {}), "numpy").posterior_of_free_variables()[0]

    def assessed(proposal):
        x = proposal.ppf((np.arange(8000) + 0.5) / 8000)
        density = (1 - remote_share) * stats.norm.pdf(x) + remote_share * stats.norm.pdf(x, 15)
        log_weights = np.log(density) - proposal.logpdf(x)
        with np.errstate(all="ignore"):
            return Assessed.reweighted(posterior, x[:, None], log_weights, Margins.empty(1))

    wide = assessed(stats.norm(5, 7))
    log_masses = np.log(wide.sample.weights) + wide.statistics.log_evidence
    return overlooked_mass(assessed(stats.norm(0, 1.2)), wide.sample.points, log_masses)


def test_the_overlooked_mass_is_bounded_closely_from_below():
    assert 0.2 * 0.85 - special.ndtr(-RANGE_SCORE) < _overlooked(0.2) < 0.2


def test_an_answer_that_misses_nothing_is_not_accused():
    assert _overlooked(0.0) == 0
