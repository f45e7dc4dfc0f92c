"""Corners in which PyMC or PyTensor means something other than the obvious."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

import pymc_laplace as pml
from pymc_laplace._model.normalisation import evidence_caveats
from tests.fit.helpers import fit
from tests.model.oracle import Case, assert_close, bind, check_products, slopes


def test_running_count_of_booleans():
    case = Case(lambda x: [(x > 0).cumsum()[-1] * x[0], (x > 0).cumsum() + 1], [(200,)])
    expected = np.column_stack([200 * case.points[:, 0], np.tile(np.arange(2, 202), (3, 1))])
    assert_close(case.values(case.points), expected, 1e-15)


def test_narrow_integers_wrap_round():
    ages = np.array([100, 27], "int8")
    case = Case(lambda x: [(x > 0) * ages + ages, (x > 0).astype("uint8") - np.uint8(2)], [(2,)])
    assert case.values(case.points)[0].tolist() == [-56, 54, 255, 255]


def test_data_of_length_one_broadcast_only_if_declared():
    def model():
        with pm.Model() as model:
            exposure = pm.Data("exposure", [2.0])
            pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=3) * exposure, observed=[1, 2, 3])
        return model

    with pytest.raises(ValueError, match=r"exposure.* does not broadcast"):
        fit(model())
    with pm.Model() as declared:
        exposure = pt.specify_broadcastable(pm.Data("exposure", [2.0]), 0)
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=3) * exposure, observed=[1, 2, 3])
    assert np.isfinite(bind(declared).target.value(np.zeros((1, 3))))


def test_specified_shape_is_enforced():
    with pm.Model() as model:
        pm.Normal("x", pt.specify_shape(pm.Data("rows", np.ones(4)), 3).sum())
    with pytest.raises(ValueError, match=r"rows.* has shape \(4,\)"):
        fit(model)


@pytest.mark.parametrize("scale", [-9.0, 9.0])
@pytest.mark.parametrize(
    "log_size", [lambda a: pt.log(pt.linalg.det(a)), lambda a: pt.linalg.slogdet(-a)[1]]
)
def test_determinants_out_of_range(scale, log_size):
    matrices = np.eye(101) + np.array([0.0, 1.0])[:, None, None]
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("size", log_size(pt.exp(x**3 / 81) * matrices))
    value, gradient, curvature = bind(model).target.curvature(np.array([[scale]]))
    found = np.array([value[0], gradient[0, 0], -curvature[0, 0, 0]])
    assert_close(found, np.array([202 * scale + np.log(102), 606, 1212 / scale]), 1e-10)


def test_powers_that_overflow_only_apart():
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("ratio", pt.exp(x[0]) / pt.exp(x[1]) + pt.exp(x[0]) * pt.exp(-x[1]))
    value, gradient = bind(model).target.gradient(np.array([[800.0, 800.0]]))
    assert_close(np.append(value, gradient), np.array([2.0, 2.0, -2.0]), 1e-14)


@pytest.mark.parametrize("kernel", [pm.gp.cov.Matern12, pm.gp.cov.Exponential, pm.gp.cov.Matern32])
def test_curvature_of_a_kernel_with_a_root(kernel):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        cov = kernel(2, ls=pm.Gamma("ls", 4, 4, shape=2))(rng.uniform(0, 5, (12, 2)))
        pm.MvNormal("y", np.zeros(12), cov + 0.1 * np.eye(12), observed=rng.normal(size=12))
    target, points = bind(model).target, rng.normal(0, 0.3, (3, 2))
    assert not target.findings
    expected = slopes(lambda x: target.gradient(x)[1], points, np.eye(2)[None], step=0.01)
    assert_close(-target.curvature(points)[2], expected, 1e-4)


def test_riccati_equation_has_curvature():
    eye = np.eye(2)
    case = Case(lambda x: pt.linalg.solve_discrete_are(pt.diag(x) + 0.1, eye, eye, eye), [(2,)])
    check_products(case.target(), case.points, 1e-5)


def custom(dist, **options):
    return pm.CustomDist("x", 1.0, dist=dist, **options)


def normal(mu, size):
    return pm.Normal.dist(mu, size=size)


CAVEATS = {
    "": [
        lambda: pm.Uniform("x", 0, 1, default_transform=transforms.logodds),
        lambda: pm.Beta("x", 2, 2, default_transform=transforms.Interval(0, 1)),
        lambda: pm.Beta("x", 2, 2, default_transform=transforms.log),
        lambda: pm.Uniform("x", 0, 1 + pm.HalfNormal("top")),
        lambda: pm.Truncated("x", pm.Gamma.dist(2, 1), 1, pm.Data("top", 4.0)),
        lambda: pm.Mixture("x", [0.5, 0.5], pm.Gamma.dist([2, 9], 1)),
        lambda: custom(lambda a, size: pm.Gamma.dist(a, 1, size=size), transform=transforms.log),
        lambda: pm.Normal("x", pt.clip(pm.Normal("z"), 0, 1)),
        lambda: pm.Censored("x", pm.Normal.dist(), None, None),
    ],
    "RESTRICTED_SUPPORT": [
        lambda: pm.Uniform("x", -1, 1, default_transform=transforms.logodds, initval=0.5),
        lambda: pm.Gamma("x", 2, 1, default_transform=transforms.logodds, initval=0.5),
        lambda: pm.Pareto("x", 3, 1, default_transform=transforms.Interval(2, None), initval=3),
        lambda: pm.Uniform(
            "x", 0, pm.HalfNormal("top"), default_transform=transforms.logodds, initval=0.5
        ),
        lambda: custom(normal, transform=transforms.log),
        lambda: custom(normal, shape=2, transform=transforms.ordered, initval=[0, 1]),
        lambda: pm.Normal("x", shape=3, transform=transforms.simplex, initval=[0.2, 0.3, 0.5]),
    ],
    "POINT_MASS": [
        lambda: pm.Censored("x", pm.Gamma.dist(2, 1), None, 3, initval=1),
        lambda: pm.HurdleGamma("x", 0.5, 2, 1, initval=1),
        lambda: custom(lambda mu, size: pt.clip(normal(mu, size), 0, 5), initval=1),
    ],
}


@pytest.mark.parametrize(
    ("kind", "build"), [(kind, build) for kind, builds in CAVEATS.items() for build in builds]
)
def test_caveats_of_the_evidence(kind, build):
    with pm.Model() as model:
        build()
    constant, caveats = evidence_caveats(bind(model))
    assert (constant, [(x.kind.name, x.labels) for x in caveats]) == (
        0,
        [(kind, ("x",))] * bool(kind),
    )


def test_point_mass_makes_the_fit_unreliable():
    with pm.Model() as model:
        pm.Normal("y", pm.HurdleLogNormal("dose", 0.5, 0, 1, initval=1), observed=0.2)
    with pytest.warns(pml.ApproximationWarning, match="prior of dose puts a point mass"):
        fit(model)


def test_dense_field_is_refused_before_it_is_evaluated(monkeypatch):
    monkeypatch.setattr("pymc_laplace._model.batched.MOST_DENSE_COORDINATES", 9)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("ls", 4, 2))
        f = pm.gp.Latent(cov_func=kernel).prior("f", np.arange(10.0)[:, None])
        pm.Bernoulli("y", logit_p=f, observed=np.arange(10) % 2)
    with pytest.raises(pml.LaplaceError, match=r"dense matrix of order 10.*HSGP"):
        fit(model)
