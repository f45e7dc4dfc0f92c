"""Whole fits of models with discrete variables, against closed forms and twins."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests.discrete.models import COUNTS, YEARS, change_point, change_point_truth
from tests.fit.helpers import attrs, diagnostic, draws, fit, gap, moments
from tests.strict import assert_allclose, assert_array_equal

ORDERED = pm.distributions.transforms.ordered
DRAW_NOISE = 0.03  # Of a CDF from 4,000 independent draws, exceeded once in a thousand.


@pytest.fixture(scope="module")
def changed():
    extras = {"log_likelihood": True, "log_prior": True}
    return fit(change_point(), idata_kwargs=extras)


def _largest_gap(values, distribution):
    at = np.arange(values.min(), values.max() + 1)
    return np.abs((values[:, None] <= at).mean(axis=0) - distribution(at)).max()


def test_a_change_point_and_its_evidence(changed):
    shares, log_evidence, early, _ = change_point_truth()
    at, exact = draws(changed, "at"), stats.rv_discrete(values=(YEARS, shares))
    assert at.dtype == np.int64
    assert _largest_gap(at, exact.cdf) < 0.015
    mean, sd, _, mode = moments(changed, "at")
    assert mean == pytest.approx(exact.mean(), abs=0.03 * exact.std())
    assert sd == pytest.approx(exact.std(), rel=0.05)  # States rarer than a draw hold 2% of it.
    assert mode == shares.argmax()
    assert 0 < diagnostic(changed, "at", "cdf_error") < 0.03
    assert gap(changed, "early", lambda x: early.cdf(x[:, None]) @ shares) < 0.02
    assert attrs(changed)["log_evidence"] == pytest.approx(log_evidence, abs=0.02)


def test_a_deterministic_with_two_branches_keeps_its_gap(changed):
    shares, _, early, late = change_point_truth()
    year = np.searchsorted(shares.cumsum(), 0.5)

    def cdf(x):
        return np.where(year <= YEARS, early.cdf(x[:, None]), late.cdf(x[:, None])) @ shares

    assert gap(changed, "rate", cdf, year) < DRAW_NOISE


def test_log_densities_are_those_of_the_joint_draws(changed):
    at, early, late = (draws(changed, name)[:, None] for name in ("at", "early", "late"))
    rate = np.where(at >= YEARS, early, late)
    pointwise = stats.poisson.logpmf(COUNTS, rate)
    assert_array_equal(draws(changed, "rate"), rate)
    assert_allclose(changed["log_likelihood"]["y"], pointwise.reshape(4, 1000, -1), 1e-6)
    assert_allclose(changed["log_prior"]["at"], -np.log(len(YEARS)), 1e-6)
    priors = np.log(early * late / len(YEARS)) - early - late
    assert_allclose(np.ravel(changed["sample_stats"]["lp"]), pointwise.sum(1) + priors[:, 0], 1e-6)


def test_a_result_with_a_discrete_variable_can_be_read(changed):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    shares = change_point_truth()[0]
    row = pml.summary(pickle.loads(pickle.dumps(changed))).loc["at"]
    assert shares[int(row["lower"]) : int(row["upper"]) + 1].sum() > 0.93
    reference = {"at": np.random.default_rng(0).choice(YEARS, 20_000, p=shares)}
    assert pml.compare(changed, reference).loc["at", "cdf_gap"] < 0.02
    figure = pml.plot_marginals(changed, ["at", "early"], reference=reference)
    assert [axes.has_data() for axes in figure.axes] == [True, True]
    pyplot.close(figure)
    with pytest.raises(ValueError, match="no density"):
        pml.marginal(changed, "at")


def test_prediction_uses_the_discrete_draws(changed):
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 0}
    few = changed.isel(draw=slice(100))
    found = pm.sample_posterior_predictive(few, change_point(), var_names=["rate"], **options)
    assert_allclose(found["posterior_predictive"]["rate"], few["posterior"]["rate"])


def test_labels_agree_with_their_mixture_twin():
    y = np.random.default_rng(0).normal(np.repeat([-2, 1], [60, 40]))
    results = []
    for explicit in (True, False):
        with pm.Model() as model:
            share, sd = pm.Dirichlet("share", np.ones(2)), pm.HalfNormal("sd", 2)
            centre = pm.Normal("centre", [-2, 1], 1, transform=ORDERED)
            if explicit:
                pm.Normal("y", centre[pm.Categorical("label", share, shape=100)], sd, observed=y)
            else:
                pm.NormalMixture("y", share, centre, sd, observed=y)
        results.append(fit(model))
    for name in ("share", "sd", "centre"):
        labelled, twin = (moments(result, name) for result in results)
        assert (np.abs(labelled - twin)[..., :2] < 0.04 * twin[..., 1:2]).all()
    assert_allclose(*(attrs(result)["log_evidence"] for result in results), 0, 0.02)


def _gappy(y):
    return np.ma.masked_array(y, np.arange(len(y)) % 5 == 2)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_counts_and_what_follows_from_them_are_drawn_forward():
    y = _gappy(COUNTS[:15])
    shape, rate = 2 + y.sum(), 1 + y.count()
    with pm.Model() as model:
        mean = pm.Gamma("mean", 2, 1)
        pm.Poisson("y", mean, observed=y)
        pm.Gamma("cost", pm.Poisson("next", mean) + 1, 1)
        pm.Truncated("some", pm.Poisson.dist(mean), lower=3)
        pm.ZeroInflatedPoisson("often_none", 0.3, mean)
    result, exact = fit(model, 500), stats.nbinom(shape, rate / (rate + 1))
    noise, counts = DRAW_NOISE * 2**0.5, np.arange(60)
    assert gap(result, "mean", stats.gamma(shape, scale=1 / rate).cdf) < 0.02
    assert diagnostic(result, "next", "cdf_error") >= 0.5 / np.sqrt(2000)
    assert draws(result, "y").dtype == np.int64
    assert_array_equal(draws(result, "y")[:, y.mask], draws(result, "y_unobserved"))
    assert_array_equal(draws(result, "y")[7, ~y.mask], y.compressed())
    assert _largest_gap(draws(result, "y_unobserved")[:, 1], exact.cdf) < noise
    assert _largest_gap(draws(result, "often_none"), lambda k: 0.7 + 0.3 * exact.cdf(k)) < noise
    shares, given = exact.pmf(counts), stats.poisson(draws(result, "mean")[:, None])
    assert gap(result, "cost", lambda x: stats.gamma.cdf(x[:, None], counts + 1) @ shares) < noise
    assert np.corrcoef(draws(result, "cost"), draws(result, "next"))[0, 1] > 0.5
    some = draws(result, "some")
    assert _largest_gap(some, lambda k: (1 - given.sf(k) / given.sf(2)).mean(axis=0)) < noise
    log_evidence = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(y + 1).sum()
    assert attrs(result)["log_evidence"] == pytest.approx(log_evidence, abs=0.01)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_gaps_in_a_compound_distribution_change_nothing_else():
    results, y = [], _gappy(COUNTS)
    for observed in (y, y.compressed()):
        with pm.Model() as model:
            pm.ZeroInflatedPoisson("y", 0.7, pm.Gamma("mean", 2, 1), observed=observed)
        results.append(fit(model))
    assert_allclose(*(moments(result, "mean")[:2] for result in results), 0.005)
    expected = 0.7 * moments(results[0], "mean")[0]
    assert draws(results[0], "y_unobserved").mean() == pytest.approx(expected, rel=0.03)


def test_a_model_with_no_continuous_variable():
    with pm.Model() as model:
        ill = pm.Bernoulli("ill", 0.01)
        pm.Bernoulli("test", pt.switch(ill, 0.9, 0.05), observed=1)
    result, evidence = fit(model), 0.01 * 0.9 + 0.99 * 0.05
    assert list(result["posterior"].data_vars) == ["ill"]
    assert moments(result, "ill")[0] == pytest.approx(0.009 / evidence)
    assert attrs(result)["log_evidence"] == pytest.approx(np.log(evidence), abs=1e-3)


def test_indicators_with_random_effects():
    rng, nodes = np.random.default_rng(1), np.polynomial.hermite_e.hermegauss(40)
    y = rng.poisson(np.exp(1 + 0.5 * rng.normal(size=(30, 1))) * (rng.random((30, 6)) < 0.7))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        effect = pm.Normal("effect", 1, sd, shape=30)
        active = pm.Bernoulli("active", 0.7, shape=y.shape)
        pm.Poisson("y", active * pt.exp(effect)[:, None], observed=y)
    result, grid = fit(model), np.linspace(0.005, 1.5, 300)
    rate = np.exp(1 + grid[:, None] * nodes[0])[:, None, None]
    rows = 0.7 * stats.poisson.pmf(y[:, :, None], rate) + 0.3 * (y[:, :, None] == 0)
    log_density = np.log(rows.prod(axis=2) @ nodes[1]).sum(axis=1) - grid**2 / 2
    shares = special.softmax(log_density)
    assert attrs(result)["latent"] == ["effect"]
    assert gap(result, "sd", lambda x: np.interp(x, grid, shares.cumsum() - shares / 2)) < 0.02
    assert (draws(result, "active")[:, y > 0] == 1).all()


def test_new_data_may_change_the_states():
    with pm.Model():
        y, last = pm.Data("y", COUNTS[:30]), pm.Data("last", 24)
        at = pm.DiscreteUniform("at", 0, last)
        early, late = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("counts", pt.switch(at >= pt.arange(y.shape[0]), early, late), observed=y)
        approx = pml.Laplace(random_seed=0)
        assert approx.expectation(at <= 24) == pytest.approx(1)
        pm.set_data({"y": COUNTS, "last": YEARS[-1]})
    result = approx.fit(progressbar=False)
    assert moments(result, "at")[0] == pytest.approx(change_point_truth()[0] @ YEARS, abs=0.1)


def _chain(mean):
    state = pm.Bernoulli("z", 0.5, shape=40)
    pm.Potential("sticky", pt.eq(state[1:], state[:-1]).sum())
    return mean * state


def _field(mean):
    spin = pm.Bernoulli("z", 0.5, shape=(40, 40))
    pm.Potential("sticky", pt.eq(spin[1:], spin[:-1]).sum() + pt.eq(spin.T[1:], spin.T[:-1]).sum())
    return mean * spin[0]


def _in_a_slice(mean):
    return pt.ones(40)[: pm.DiscreteUniform("z", 1, 30)].sum() * mean


@pytest.mark.parametrize(
    ("predictor", "words"),
    [
        (
            _field,
            "1,600 of its elements depend on one another through .*sticky",
        ),
        (lambda mean: mean * pm.Poisson("z", 2, shape=40).sum(), "40 of its elements depend"),
        (lambda mean: pm.DiscreteUniform("z", 0, pt.exp(mean)), "z is discrete.*move its bounds"),
        (lambda mean: mean * pm.DiscreteUniform("z", 1, 10**9), "z has too many states"),
        (lambda mean: pt.stack([mean, 0])[pm.DiscreteUniform("z", 0, 2)], "z puts an index out"),
        (_in_a_slice, "z cannot be summed out, because the shape"),
    ],
)
def test_what_cannot_be_summed_is_refused_by_name(predictor, words):
    with pm.Model() as model:
        pm.Normal("y", predictor(pm.Normal("mean")), observed=np.zeros(40))
    with pytest.raises(pml.LaplaceError, match=words):
        fit(model)


def test_a_coupling_that_the_graph_hides_is_caught_by_the_numbers(monkeypatch):
    from pymc_laplace._model.discrete.coupling import Coupling

    monkeypatch.setattr(Coupling, "_link", lambda *arguments: None)
    with pm.Model() as model:
        pm.Normal("y", _chain(pm.Normal("mean")), observed=np.zeros(40))
    with pytest.raises(pml.LaplaceError, match="z does not reproduce"):
        fit(model)
