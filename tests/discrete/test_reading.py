"""Models that are easily read otherwise than PyMC defines them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._api.runtime import numerical_work
from pymc_laplace._compat import USES_DATATREE
from pymc_laplace._model.model import ModelGraphs
from pymc_laplace._model.normalisation import evidence_caveats
from tests.fit.helpers import attrs, draws, fit, gap, moments
from tests.model.oracle import bind
from tests.strict import assert_allclose


def test_a_narrower_transform_bears_on_the_parent():
    with pm.Model() as model:
        narrow = transforms.Interval(1.0, 10.0)
        z = pm.Bernoulli("z", 0.5)
        pm.TruncatedNormal("u", 3 * z, 1, lower=-10, upper=10, default_transform=narrow)
    masses = stats.norm.sf(1, [0, 3])
    assert moments(fit(model), "z")[0] == pytest.approx(masses[1] / masses.sum(), abs=0.01)


def test_parameters_that_the_density_rejects_bear_on_the_parent():
    """The start is valid, so only the draws show it."""
    with pm.Model() as model:
        pm.Bernoulli("z", pm.Normal("p", 0.5, 0.3))
    exact = stats.truncnorm(-0.5 / 0.3, 0.5 / 0.3, 0.5, 0.3)
    assert gap(fit(model), "p", exact.cdf) < 0.03


def test_a_sampler_that_takes_no_batch():
    with pm.Model() as model:
        pm.StickBreakingWeights("w", 1.0 + 2 * pm.Bernoulli("z", 0.5), K=3)
    result = fit(model, 500)
    first, z = draws(result, "w")[:, 0], draws(result, "z")
    assert stats.kstest(stats.beta.cdf(first, 1, 1 + 2 * z), "uniform").pvalue > 0.001


def test_a_sampler_that_fails_gives_way_to_the_density():
    with pm.Model() as model:
        pm.Truncated("x", pm.Poisson.dist(1.0), 16, 20, max_n_steps=10)
    masses = stats.poisson.pmf(np.arange(16, 21), 1)
    expected = masses @ np.arange(16, 21) / masses.sum()
    assert moments(fit(model, 50), "x")[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_cells_of_a_multinomial():
    with pm.Model() as model:
        pm.Multinomial("y", 5, [0.1, 0.3, 0.6], observed=[[1, 2, 2], [np.nan, np.nan, 1]])
    assert_allclose(moments(fit(model, 50), "y_unobserved")[:, 0], [1, 3], 1e-6)


def test_a_count_that_is_censored_at_data():
    with pm.Model() as model:
        x = pm.Censored("x", pm.Poisson.dist(3.0), None, pm.Data("limit", 1.0))
        pm.Normal("y", x + pm.DiracDelta("shift", 2.0), observed=2.5)
        graphs = ModelGraphs(model, {})
        assert moments(fit(model, 50), "x")[0] == pytest.approx(1 - np.exp(-3))
        pm.set_data({"limit": 1.5})
        assert not graphs.is_current()


def _spike_and_slab(z, size):
    return pt.switch(z, pm.Normal.dist(size=size), 0.0)


def _rectified(z, rng, size):
    return np.maximum(rng.normal(size=size), 0)


def _count(z, rng, size):
    return rng.poisson(1e4, size)


@pytest.mark.parametrize(
    "definition",
    [
        {"dist": _spike_and_slab},
        {"random": _rectified, "logp": lambda x, z: -(x**2) / 2},
        {"random": _count, "logp": lambda x, z: pm.logp(pm.Poisson.dist(1e4), x)},
    ],
)
def test_point_masses_are_found_in_the_graph_or_in_the_draws(definition):
    with pm.Model() as model, numerical_work():
        pm.Normal("y", pm.CustomDist("x", pm.Bernoulli("z", 0.5), **definition), observed=0.1)
        assert [found.labels for found in bind(model).point_masses] == [("x",)]


@pytest.mark.parametrize(("scales", "caveats"), [(pm.Normal, 1), (pm.HalfNormal, 0)])
def test_scales_of_a_covariance_that_could_be_negative(scales, caveats):
    with pm.Model() as model, numerical_work():
        pm.LKJCholeskyCov("x", n=2, eta=3, sd_dist=scales.dist(shape=2))
        assert len(evidence_caveats(bind(model))[1]) == caveats


def test_data_inside_an_ode_are_watched():
    with pm.Model() as model:
        dose = pm.Data("dose", 1.0)
        ode = pm.ode.DifferentialEquation(
            lambda y, t, p: dose - p[0] * y[0], [1.0, 2.0], n_states=1, n_theta=1
        )
        pm.Normal("y", ode(y0=[0.0], theta=[pm.LogNormal("k")])[:, 0], observed=[0.6, 0.9])
        graphs = ModelGraphs(model, {})
        assert graphs.is_current()
        pm.set_data({"dose": 2.0})
        assert not graphs.is_current()


def test_data_inside_an_op_of_the_users_are_watched():
    with pm.Model() as model:
        shift = pm.Data("shift", 1.0)
        shifted = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.array(x - shift.get_value()))
        pm.Potential("fit", -(shifted(pm.Flat("x")) ** 2))
        approx = pml.Laplace(model)
        assert approx.mode["x"] == pytest.approx(1, abs=1e-3)
        pm.set_data({"shift": 2.0})
        assert approx.mode["x"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "law"),
    [
        (lambda: pm.Uniform("x", 0, 2, shape=2), stats.uniform(0, 2)),
        (lambda: pm.ZeroSumNormal("x", shape=5), stats.norm(0, 0.8**0.5)),
        (
            lambda: pm.Normal("x", shape=2, transform=transforms.ordered),
            stats.skewnorm(-1),
        ),
        (lambda: pm.Dirichlet("x", np.ones(3)), stats.beta(1, 2)),
    ],
)
def test_single_precision_with_a_transform(build, law):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        build()
    result = fit(model, idata_kwargs={"log_prior": True})
    assert gap(result, "x", law.cdf, 0) < 0.02


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda **rest: pm.Normal("x", 0, 1e-3, **rest), stats.norm(0, 1e-3)),
        (lambda **rest: pm.Beta("x", 2, 2, **rest), stats.beta(2, 2)),
    ],
)
def test_an_ordered_variable_needs_no_initial_value(prior, law):
    with pm.Model() as model:
        prior(shape=3, transform=transforms.ordered)
    assert gap(fit(model), "x", lambda x: law.cdf(x) ** 3, 2) < 0.03


def test_initial_values_as_find_map_gives_them_and_by_short_names():
    with pm.Model("part") as model:
        top = pm.HalfNormal("top")
        pm.Deterministic("twice", 2 * pm.Uniform("x", 0, top))
    given = {"part::x": 3.0, "part::x_interval__": np.log(3), "top_log__": np.log(4), "twice": 6}
    with numerical_work():
        binding, _ = pml.Laplace(model, initvals=given)._session.bind()
    assert_allclose(binding.start, np.log([4, 3]), 1e-6)


@pytest.mark.skipif(not USES_DATATREE, reason="PyMC 5 has no labelled Censored")
def test_labelled_wrappers():
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(2), "b": range(3)}) as model:
        count = pmd.Censored("count", pmd.Poisson.dist(3.0), lower=0, upper=1)
        scale = pmd.HalfNormal(
            "scale", pmd.as_xtensor(np.ones((2, 3)), ("a", "b")), dims=("b", "a")
        )
        pmd.Deterministic("twice", 2 * scale)
        pmd.Normal("y", count, 1.0, observed=pmd.as_xtensor(0.5))
    result = fit(model, 1000)
    assert moments(result, "count")[0] == pytest.approx(1 - np.exp(-3))
    assert not attrs(result)["notes"] and not attrs(result)["log_evidence_caveats"]
