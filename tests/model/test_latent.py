"""Which variables are integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_laplace._model.model import Binding, ModelGraphs


@pytest.mark.parametrize(("groups", "latent"), [(False, []), (True, ["slope", "effect"])])
def test_cutpoints_are_never_taken_for_effects(groups, latent):
    rows = np.arange(40)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 0, 1], pm.Exponential("spread", 1), transform=ordered)
        eta = pm.Normal("slope") * np.sin(rows)
        if groups:
            eta += pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=8)[rows // 5]
        pm.OrderedLogistic("y", eta, cuts, observed=rows % 4)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    assert binding.layout.names_at(binding.plan(None).latent) == latent


def outer(model):
    binding = Binding(ModelGraphs(model, {}), "numpy")
    latent = binding.layout.names_at(binding.plan(None).latent)
    return [name for name in binding.layout.blocks if name not in latent] if latent else None


ROWS = np.arange(60)
BASIS = np.cos(np.outer(ROWS, np.arange(12)) / 20)


@pytest.mark.parametrize("shares", [pt.special.softmax, lambda x: pt.exp(x) / pt.exp(x).sum()])
@pytest.mark.parametrize("is_normal", [True, False])
def test_shares_of_a_variance_are_scales(shares, is_normal):
    with pm.Model() as model:
        logits = pm.Normal("logits", shape=6)
        sd = pm.HalfNormal("total") * (
            shares(logits, axis=0) if shares is pt.special.softmax else shares(logits)
        )
        eta = (
            sd[0] * pm.Normal("a", shape=20)[ROWS // 3] + sd[1] * pm.Normal("b", shape=4)[ROWS % 4]
        )
        if is_normal:
            pm.Normal("y", eta, sd[2], observed=np.sin(ROWS))
        else:
            pm.Poisson("y", pt.exp(eta), observed=ROWS % 5)
    assert outer(model) == ["logits", "total"]


@pytest.mark.parametrize("as_potential", [False, True])
def test_a_penalty_is_a_prior(as_potential):
    with pm.Model() as model:
        log_penalty, coefficients = pm.Normal("log_penalty"), pm.Flat("coefficients", shape=12)
        bends = pt.diff(coefficients, 2)
        pm.Potential("penalty", 5 * log_penalty - pt.exp(log_penalty) * (bends @ bends) / 2)
        counts = pm.Poisson.dist(pt.exp(BASIS @ coefficients))
        if as_potential:
            pm.Potential("y", pm.logp(counts, ROWS % 5))
        else:
            pm.Poisson("y", pt.exp(BASIS @ coefficients), observed=ROWS % 5)
    assert outer(model) == ["log_penalty"]


def test_a_normal_likelihood_in_a_potential_makes_no_effects():
    with pm.Model() as model:
        misfit = np.sin(ROWS) - BASIS @ pm.Normal("coefficients", shape=12)
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfNormal("sd")), misfit))
    assert outer(model) is None


@pytest.mark.parametrize("centred", [False, True])
def test_effects_from_a_loop_are_split_as_their_vector_is(centred):
    with pm.Model() as model:
        mean, sd = pm.Normal("mean"), pm.HalfNormal("sd")
        for j in range(10):
            effect = pm.Normal(f"u{j}", mean, sd) if centred else mean + sd * pm.Normal(f"u{j}")
            pm.Poisson(f"y{j}", pt.exp(effect), observed=[j, 3])
    assert outer(model) == ["sd"]
