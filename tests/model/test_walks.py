"""Walks written in standardised steps are fitted in their paths, and nothing else changes."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import attrs, draws, fit, gap, grid_cdf, moments
from tests.strict import assert_allclose

N = 60
GAPS = np.random.default_rng(0).uniform(0.5, 2, N)


def steps(name="z", shape=N):
    return pm.Normal(name, shape=shape)


def scan(step, sequences, starts, *fixed):
    return pytensor.scan(step, sequences, starts, list(fixed), return_updates=False)


def autoregression(sd, c):
    z, rho = steps(), pm.Uniform("rho", -1, 1)
    first = z[0] * sd / pt.sqrt(1 - rho**2)
    return scan(lambda e, x, rho, sd: rho * x + sd * e, [z[1:]], [first], rho, sd)


def second_order(sd, c):
    start = {"initial": pt.stack([c, c]), "taps": [-2, -1]}
    return scan(lambda e, x2, x1: 0.5 * x1 + 0.3 * x2 + e, [sd * steps()], [start])


def level_and_slope(sd, c):
    def step(e, f, level, slope, sd):
        return level + slope + sd * e, slope + 0.1 * f, level + e

    level, _, other = scan(step, [steps(), steps("w")], [c, pt.zeros(()), None], sd)
    return level + other


def labelled(sd, c):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("t", range(N))
    return (pmd.Normal("z", dims="t") * pmd.as_xtensor(sd)).cumsum("t").values


WALKS = {
    "scale inside": lambda sd, c: (sd * steps()).cumsum(),
    "scale outside": lambda sd, c: c + sd * steps().cumsum(),
    "scale in the prior": lambda sd, c: pm.Normal("z", c, sd, shape=N).cumsum(),
    "drift and uneven times": lambda sd, c: (c * GAPS + sd * np.sqrt(GAPS) * steps()).cumsum(),
    "concatenated start": lambda sd, c: pt.concatenate([[c], sd * steps()]).cumsum(),
    "start in place of a step": lambda sd, c: pt.set_subtensor((sd * steps())[0], c).cumsum(),
    "backwards": lambda sd, c: (sd * steps())[::-1].cumsum()[::-1],
    "by rows": lambda sd, c: (sd * steps(shape=(2, N))).cumsum(axis=-1),
    "by columns": lambda sd, c: (pm.HalfNormal("s", shape=2) * steps(shape=(2, N)).T).cumsum(0),
    "double sum": lambda sd, c: pt.concatenate([[c], sd * steps()]).cumsum().cumsum(),
    "local trend": lambda sd, c: ((0.1 * sd * steps("w")).cumsum() + sd * steps()).cumsum(),
    "heavy steps": lambda sd, c: (sd * pm.StudentT("z", 4, shape=N)).cumsum(),
    "autoregression": autoregression,
    "second order": second_order,
    "level and slope": level_and_slope,
    "labelled": labelled,
}
NOT_WALKS = {
    "scale of either sign": lambda sd, c: ((c + 1) * steps()).cumsum(),
    "a step of length zero": lambda sd, c: (sd * (np.arange(N) != 7) * steps()).cumsum(),
    "latent scales": lambda sd, c: (pt.exp(sd * steps("w")) * steps() ** 3).cumsum(),
    "positive steps": lambda sd, c: pt.exp(sd * steps()).cumsum(),
    "nearly linear": lambda sd, c: (sd * pt.switch((z := steps()) < 0, 2 * z, z)).cumsum(),
    "clipped far out": lambda sd, c: pt.maximum(sd * steps(), -50).cumsum(),
    "a distant floor": lambda sd, c: scan(lambda e, x: pt.maximum(x + e, -99), [sd * steps()], [c]),
    "moving average": lambda sd, c: (sd * ((z := steps())[1:] + z[:-1])).cumsum(),
    "product": lambda sd, c: (1 + 0.01 * sd * steps()).cumprod(),
    "noise times state": lambda sd, c: scan(
        lambda e, x: x * (1 + 0.01 * e) + e, [sd * steps()], [c]
    ),
}


def build(walk):
    with pm.Model() as model:
        x = pm.Deterministic("x", walk(pm.HalfNormal("sd"), pm.Normal("c")))
        pm.Normal("y", x.ravel()[: N - 1], 1, observed=np.sin(np.arange(N - 1)))
    return model


def bound(model, latent=None, **initvals):
    graphs = ModelGraphs(model, initvals)
    return graphs, Binding(graphs, "numpy", latent)


@pytest.mark.parametrize("name", WALKS)
def test_the_density_is_the_models_own_and_its_hessian_is_banded(name):
    model = build(WALKS[name])
    _, binding = bound(model)
    target, dim = binding.target, binding.layout.size
    point = binding.start + np.random.default_rng(0).normal(0, 0.3, dim)
    written = binding.values(model.value_vars)
    values = written.flat(point[None])[0]
    shifts = 1e-5 * np.eye(dim)
    jacobian = (written.flat(point + shifts) - written.flat(point - shifts)) / 2e-5
    pairs = zip(model.value_vars, binding.layout, strict=True)
    at = {v.name: values[block.span].reshape(block.shape) for v, block in pairs}
    logp, x = model.compile_fn(
        [model.logp(), *model.replace_rvs_by_values([model["x"]])],
        inputs=model.value_vars,
        on_unused_input="ignore",
    )(at)
    assert_allclose(target.value(point[None]), logp + np.linalg.slogdet(jacobian)[1], 1e-7)
    assert_allclose(binding.values([model["x"]]).flat(point[None])[0], np.ravel(x), atol=1e-9)
    long = binding.layout.indices(b.name for b in binding.layout if b.size >= N)
    hessian = target.curvature(point[None])[2][0][np.ix_(long, long)]
    assert np.count_nonzero(hessian, axis=1).max() <= 8


@pytest.mark.parametrize("name", NOT_WALKS)
def test_anything_else_is_left_as_written(name):
    graphs, binding = bound(build(NOT_WALKS[name]))
    assert binding.graphs is graphs


@pytest.mark.parametrize("latent", [[], ["z", "sd"]])
def test_a_walk_is_left_as_written_unless_it_is_integrated_out_given_its_scale(latent):
    graphs, binding = bound(build(WALKS["scale inside"]), latent)
    assert binding.graphs is graphs


def test_initial_values_are_those_of_the_steps():
    model = build(WALKS["concatenated start"])
    _, binding = bound(model, z=GAPS, sd=0.5, c=2.0)
    assert_allclose(binding.values([model["z"]]).flat(binding.start[None])[0], GAPS)


@pytest.mark.parametrize("true_sd", [0.0, 0.3])
def test_a_gaussian_walk_against_its_closed_form(true_sd):
    rng, count = np.random.default_rng(1), 60
    y = 5 + (true_sd * rng.normal(size=count)).cumsum() + rng.normal(size=count)
    with pm.Model() as model:
        sd, start = pm.HalfNormal("sd"), pm.Normal("start", 0, 10)
        x = pt.concatenate([[start], sd * steps(shape=count - 1)]).cumsum()
        pm.Normal("y", x, 1, observed=y)
    sums, grid = np.tri(count)[:, 1:], np.geomspace(1e-6, 2.5, 400)
    covariances = [100 + s**2 * sums @ sums.T + np.eye(count) for s in grid]
    logs = [stats.multivariate_normal.logpdf(y, cov=c) for c in covariances]
    density = np.exp(logs + stats.halfnorm.logpdf(grid))
    means = np.array(
        [s * sums.T @ np.linalg.solve(c, y) for s, c in zip(grid, covariances, strict=True)]
    )
    evidence = np.trapezoid(density, grid)

    result = fit(model)
    assert gap(result, "sd", grid_cdf(grid, density)) < 0.02
    assert attrs(result)["log_evidence"] == pytest.approx(np.log(evidence), abs=0.02)
    expected = np.trapezoid(density * means.T, grid) / evidence
    assert_allclose(moments(result, "z")[:, 0], expected, atol=0.06)
    z, scale, first = (draws(result, name)[0] for name in ("z", "sd", "start"))
    point = {"z": z, "sd_log__": np.log(scale), "start": first}
    assert_allclose(result["sample_stats"]["lp"][0, 0], model.compile_logp()(point))
    mode = pml.Laplace(model).mode
    covariance = 100 + mode["sd"] ** 2 * sums @ sums.T + np.eye(count)
    assert_allclose(mode["z"], mode["sd"] * sums.T @ np.linalg.solve(covariance, y), atol=1e-5)
