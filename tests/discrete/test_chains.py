"""Hidden Markov chains, against enumeration of PyMC's own density and the forward algorithm."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._api.runtime import numerical_work
from pymc_laplace._model.discrete.chains import Chain
from pymc_laplace._tape.markov import Paths
from tests.discrete.enumerated import check_against_enumeration
from tests.fit.helpers import attrs, draws, fit, gap, grid_cdf, moments
from tests.model.oracle import bind, disagreements, is_exact
from tests.strict import assert_allclose

X = np.array([0.3, -1.2, 0.8, 1.5, -0.2, 0.6])
Y = np.array([1.1, -0.4, 2.0, 0.2, 0.9, -1.0])


def _moves(a):
    return pt.special.softmax(pt.stack([a[:2], a[1:]]), axis=1)


def _scanned(step, start, sequences=(), constants=(), **options):
    def with_updates(*arguments):
        state = step(*arguments)
        return state, pm.pytensorf.collect_default_updates([state])

    return pytensor.scan(with_updates, sequences, [start], constants, **options)[0]


def neighbours(a, s):
    z = pm.Bernoulli("z", 0.3, shape=6)
    pm.Potential("moves", pt.log(_moves(a)[z[:-1], z[1:]]).sum())
    pm.Normal("y", a[z], s, observed=Y)
    return {"z": range(2)}, 2


def covariates_and_a_lagged_mean(a, s):
    z = pm.Bernoulli("z", 0.5, shape=6)
    pm.Potential("moves", pm.logp(pm.Bernoulli.dist(logit_p=a[z[:-1]] + a[2] * X[1:]), z[1:]))
    pm.Normal("y", a[z[1:]] + 0.5 * (Y[:-1] - a[z[:-1]]), s, observed=Y[1:])
    return {"z": range(2)}, 2


def left_to_right(a, s):
    z = pm.Categorical("z", [0.5, 0.3, 0.2], shape=5)
    stay = pt.sigmoid(a[0])
    moves = pt.stack([pt.stack(x) for x in ([stay, 1 - stay, 0], [0, 0.5, 0.5], [0, 0, 1.0])])
    pm.Potential("moves", pm.logp(pm.Categorical.dist(moves[z[:-1]]), z[1:]))
    pm.Normal("y", a[z], s, observed=Y[:5])
    return {"z": range(3)}, 3


def second_order(a, s):
    z = pm.Bernoulli("z", 0.5, shape=7)
    pm.Potential("moves", a[z[:-2] + z[1:-1]] * z[2:])
    pm.Normal("y", z[1:], s, observed=Y)
    return {"z": range(2)}, 4


def shuffled_sequences_of_three_lengths(a, s):
    z = pm.Bernoulli("z", 0.4, shape=8)
    pm.Potential("moves", pt.log(_moves(a)[z[[6, 0, 3, 5, 2]], z[[0, 3, 7, 2, 1]]]))
    pm.Normal("y", a[z[:6]], s, observed=Y)
    return {"z": range(2)}, 2


def sequences_summed_by_their_author(a, s):
    def logp(z, moves):
        total = pt.log(moves[z[:, :-1], z[:, 1:]]).sum(axis=-1) + pt.log(moves[0, z[:, 0]])
        return pm.distributions.dist_math.check_parameters(total, moves > 0)

    z = pm.Bernoulli("z", 0.5, shape=(2, 4))
    pm.Potential("moves", logp(z, _moves(a)))
    pm.Normal("y", a[z[:, 1:]], s, observed=Y.reshape(2, 3))
    return {"z": range(2)}, 2


def two_chains_with_one_output(a, s):
    z, w = pm.Bernoulli("z", 0.5, shape=4), pm.Bernoulli("w", 0.2, shape=4)
    pm.Potential("moves", a[0] * pt.eq(z[1:], z[:-1]) + a[1] * pt.eq(w[1:], w[:-1]))
    pm.Normal("y", a[2] * z + w, s, observed=Y[:4])
    return {"z": range(2), "w": range(2)}, 4


def a_scan_of_categorical_steps(a, s):
    def chain(first, moves, size):
        step = lambda last, moves: pm.Categorical.dist(moves[last])  # noqa: E731
        return _scanned(step, first, constants=[moves], n_steps=5)

    z = pm.CustomDist("z", pm.Bernoulli("first", 0.3), _moves(a), dist=chain)
    pm.Normal("y", a[z], s, observed=Y[:5])
    return {"first": range(2), "z": range(2)}, 2


def a_scan_of_two_sequences_with_covariates(a, s):
    def chain(a, size):
        step = lambda x, last, a: pm.Bernoulli.dist(logit_p=a[last] + a[2] * x)  # noqa: E731
        return _scanned(step, pt.zeros(2, "int64"), [np.resize(X, (4, 2))], [a])

    z = pm.CustomDist("z", a, dist=chain)
    pm.Normal("y", a[z], s, observed=np.resize(Y, (4, 2)))
    return {"z": range(2)}, 2


CASES = [
    neighbours, covariates_and_a_lagged_mean, left_to_right, second_order,
    shuffled_sequences_of_three_lengths, sequences_summed_by_their_author,
    two_chains_with_one_output, a_scan_of_categorical_steps,
    a_scan_of_two_sequences_with_covariates,
]  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_sum_its_derivatives_and_whole_paths(case, monkeypatch):
    monkeypatch.setattr("pymc_laplace._model.discrete.lookups.FEWEST_ELEMENTS", 1)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), numerical_work():
        with pm.Model() as model, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ranges, states = case(pm.Normal("a", shape=3), pm.HalfNormal("s"))
        binding = bind(model)
        binding.refuse_bad_start()
        (chain,) = binding.discrete.sums
        assert isinstance(chain, Chain) and len(chain.values) == states
        product, expected = check_against_enumeration(model, binding, ranges)
        assert_allclose(product, expected, 1e-5, 1e-7)
        assert is_exact(binding.target, binding.start)
        assert not disagreements(binding.target) and not binding.target.findings


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 4), st.integers(1, 9), st.sampled_from([1.0, 2000.0]), st.integers(0, 99))
def test_the_log_sum_is_that_of_a_product_of_matrices(states, stages, scale, seed):
    """Weights this far apart would underflow in a scaled forward algorithm."""
    rng = np.random.default_rng(seed)
    moves, own = (scale * rng.normal(size=(stages, *x)) for x in ((states, states), (states,)))
    filtered = moves[0, 0] + own[0]
    for move, single in zip(moves[1:], own[1:], strict=True):
        filtered = special.logsumexp(filtered[:, None] + move, axis=0) + single
    moves[::2] = moves[::2].swapaxes(1, 2).copy()
    table = np.hstack([moves.reshape(stages, -1), own]).T
    log_sums, shares = Paths(np.zeros(stages, int), len(table)).smoothed(table[None])
    assert_allclose(log_sums, special.logsumexp(filtered), 1e-12)
    assert_allclose(shares[0, states**2 :, -1], special.softmax(filtered), 1e-9, 1e-12)


def _smoothed(seen, leave):
    """For likelihoods (steps, ..., 2) and a symmetric chain: the log sum, and P(state 1)."""
    ahead, behind, total = np.empty_like(seen), np.ones_like(seen), 0
    for t in range(len(seen)):
        prior = (1 - leave) * ahead[t - 1] + leave * ahead[t - 1, ..., ::-1] if t else 0.5
        total = total + np.log((prior * seen[t]).sum(axis=-1))
        ahead[t] = prior * seen[t] / (prior * seen[t]).sum(axis=-1, keepdims=True)
    for t in range(len(seen) - 1, 0, -1):
        later = seen[t] * behind[t]
        behind[t - 1] = ((1 - leave) * later + leave * later[..., ::-1]) / later.sum(-1)[..., None]
    return total, (ahead * behind)[..., 1] / (ahead * behind).sum(axis=-1)


def _hidden(shape, leave):
    z = pm.Bernoulli("z", 0.5, shape=shape)
    pm.Potential("moves", pt.log(2 * pt.switch(pt.eq(z[1:], z[:-1]), 1 - leave, leave)))
    return z


def test_a_long_chain_its_evidence_and_its_questions():
    rng, leave = np.random.default_rng(0), np.linspace(0.002, 0.4, 400)
    y = rng.normal(2.0 * (np.cumsum(rng.random(200) < 0.08) % 2))
    with pm.Model() as model:
        z = _hidden(200, pm.Beta("leave", 1, 9))
        pm.Normal("y", 2 * z, observed=y)
    seen = stats.norm.pdf(y[:, None, None], np.tile([0, 2], (len(leave), 1)))
    logs, states = _smoothed(seen, leave[:, None])
    logs += stats.beta.logpdf(leave, 1, 9)
    approx, weights = pml.Laplace(model, random_seed=0), special.softmax(logs)
    result, states = approx.fit(progressbar=False), states @ weights
    assert gap(result, "leave", grid_cdf(leave, weights)) < 0.01
    # Frequencies among 4,000 draws could not give the small ones to 3%.
    assert states.min() < 1e-4
    assert_allclose(moments(result, "z")[:, 0], states, 0.03)
    assert_allclose(approx.expectation("z"), states, 0.03)
    moves = np.abs(np.diff(draws(result, "z"))).sum(axis=1)
    assert np.mean((1 + moves) / 209) == pytest.approx(weights @ leave, rel=0.01)
    log_evidence = special.logsumexp(logs) + np.log(leave[1] - leave[0])
    assert attrs(result)["log_evidence"] == pytest.approx(log_evidence, abs=0.02)


def test_a_random_effect_for_each_sequence():
    rng, (nodes, masses) = np.random.default_rng(1), np.polynomial.hermite_e.hermegauss(60)
    z = np.cumsum(rng.random((12, 25)) < 0.15, axis=0) % 2
    y, grid = rng.normal(3 * z + 0.4 * rng.normal(size=25)), np.linspace(0.002, 1.1, 120)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd", 0.5), shape=25)
        pm.Normal("y", 3 * _hidden(y.shape, 0.15) + effect, observed=y)
    means = (grid[:, None] * nodes)[..., None] + [0, 3]
    logs, _ = _smoothed(stats.norm.pdf(y[..., None, None, None], means), 0.15)
    logs = special.logsumexp(logs, axis=2, b=masses).sum(axis=0) - 2 * grid**2
    result = fit(model)
    assert attrs(result)["latent"] == ["effect"]
    assert gap(result, "sd", grid_cdf(grid, special.softmax(logs))) < 0.02


@pytest.mark.parametrize(("shape", "lags"), [((6,), 1), ((2, 4), 1), ((6,), 2)])
def test_the_chain_of_pymc_extras(shape, lags):
    distributions = pytest.importorskip("pymc_extras.distributions")
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), numerical_work():
        with pm.Model() as model:
            moves, first = pm.Dirichlet("moves", np.ones((2,) * (lags + 1))), [0.3, 0.7]
            z = distributions.DiscreteMarkovChain(
                "z", P=moves, init_dist=pm.Categorical.dist(first), n_lags=lags, shape=shape
            )
            pm.Normal("y", pm.Normal("a", shape=2)[z], observed=np.resize(Y, shape))
        binding = bind(model)
        binding.refuse_bad_start()
        assert isinstance(binding.discrete.sums[0], Chain)
        assert_allclose(*check_against_enumeration(model, binding, {"z": range(2)}), 1e-5, 1e-7)
