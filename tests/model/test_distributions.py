"""PyMC's distributions, as priors with their default transforms and as likelihoods."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse

from tests.model.oracle import assert_close, bind, check_model, is_exact

Y = np.array([0.3, 0.55, 0.8, 0.45])
COUNTS = np.array([0, 3, 1, 2])
ZEROS = Y * (COUNTS > 0)
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)
GRID = np.linspace(0, 1, 4)[:, None]
ROWS = np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]])
TABLE = np.array([[1, 2, 2], [0, 4, 1]])
THREE = np.array([1.0, 2.0, 1.5])
normal, transforms = pm.Normal.dist, pm.distributions.transforms


def cov(s, n=3):
    return s * np.eye(n) + 0.3


def sample_normal(mu, sigma, size):
    return pt.exp(normal(mu, sigma, size=size))


def autoregression(rho, sigma, size):
    def step(previous, rho, sigma):
        draw = normal(rho * previous, sigma)
        return draw, pm.pytensorf.collect_default_updates([draw])

    start = pt.zeros((), "float64")
    return pytensor.scan(step, outputs_info=start, non_sequences=[rho, sigma], n_steps=4)[0]


# Each takes a real m and a positive s, and gives the class and its parameters. Y is in the support.
UNIVARIATE = {
    "AsymmetricLaplace": lambda m, s: {"kappa": s, "mu": m - 1, "b": s},
    "Beta": lambda m, s: {"alpha": s, "beta": 1 + m**2},
    "Cauchy": lambda m, s: {"alpha": m, "beta": s},
    "ChiSquared": lambda m, s: {"nu": s},
    "ExGaussian": lambda m, s: {"mu": m, "sigma": s, "nu": s + 1},
    "Exponential": lambda m, s: {"lam": s},
    "Gamma": lambda m, s: {"mu": pt.exp(m), "sigma": s},
    "Gumbel": lambda m, s: {"mu": m, "beta": s},
    "HalfCauchy": lambda m, s: {"beta": s},
    "HalfNormal": lambda m, s: {"sigma": s},
    "HalfStudentT": lambda m, s: {"nu": s + 2, "sigma": s},
    "InverseGamma": lambda m, s: {"alpha": s + 1, "beta": s},
    "Kumaraswamy": lambda m, s: {"a": s, "b": s + 1},
    "Laplace": lambda m, s: {"mu": m, "b": s},
    "Logistic": lambda m, s: {"mu": m, "s": s},
    "LogitNormal": lambda m, s: {"mu": m, "sigma": s},
    "LogNormal": lambda m, s: {"mu": m, "sigma": s},
    "Moyal": lambda m, s: {"mu": m, "sigma": s},
    "Normal": lambda m, s: {"mu": m, "tau": s},
    "Pareto": lambda m, s: {"alpha": s + 1, "m": s / 10},
    "Rice": lambda m, s: {"nu": s, "sigma": pt.exp(m)},
    "SkewNormal": lambda m, s: {"mu": m, "sigma": s, "alpha": m + 1},
    "SkewStudentT": lambda m, s: {"a": s + 1, "b": s + 2, "mu": m, "sigma": s},
    "StudentT": lambda m, s: {"nu": s + 2, "mu": m, "sigma": s},
    "Triangular": lambda m, s: {"lower": m - 2, "c": m, "upper": s + 1},
    "TruncatedNormal": lambda m, s: {"mu": m, "sigma": s, "lower": m - 1, "upper": 2.0},
    "Uniform": lambda m, s: {"lower": m - 1, "upper": s + 1},
    "VonMises": lambda m, s: {"mu": m, "kappa": s},
    "Wald": lambda m, s: {"mu": s, "lam": pt.exp(m)},
    "Weibull": lambda m, s: {"alpha": s, "beta": pt.exp(m)},
}


def gp(kind, s, m, **options):
    kernel = s**2 * pm.gp.cov.Matern52(1, ls=pt.exp(m)) + pm.gp.cov.WhiteNoise(0.1)
    return kind(cov_func=kernel, **options)


PRIORS = {
    "flat": lambda m, s: [pm.Flat("x", shape=2), pm.HalfFlat("z")],
    "ordered": lambda m, s: pm.Normal(
        "x", m, s, transform=transforms.ordered, initval=THREE.cumsum(), shape=3
    ),
    "empty": lambda m, s: pm.Normal("x", m, s, shape=0),
    "Interpolated": lambda m, s: pm.Interpolated("x", np.linspace(0, 3, 4), Y),
    "Dirichlet": lambda m, s: pm.Dirichlet("x", s * THREE, shape=(2, 3)),
    "StickBreaking": lambda m, s: pm.StickBreakingWeights("x", alpha=s, K=3),
    "ZeroSumNormal": lambda m, s: pm.ZeroSumNormal("x", s, shape=(3, 3), n_zerosum_axes=2),
    "MvNormal": lambda m, s: pm.MvNormal("x", m * THREE, cov(s), shape=(2, 3)),
    "precision": lambda m, s: pm.MvNormal("x", m * THREE, tau=cov(s)),
    "batched MvNormal": lambda m, s: pm.MvNormal("x", THREE, pt.stack([cov(s), cov(s**2)])),
    "MvStudentT": lambda m, s: pm.MvStudentT("x", nu=s + 3, mu=m * THREE, scale=cov(s)),
    "MatrixNormal": lambda m, s: pm.MatrixNormal("x", m * ROWS, rowcov=cov(s, 2), colcov=cov(s)),
    "KroneckerNormal": lambda m, s: pm.KroneckerNormal(
        "x", m * np.ones(6), covs=[cov(s, 2), cov(s * THREE)], sigma=s
    ),
    "LKJCorr": lambda m, s: pm.LKJCorr("x", n=3, eta=2.0),
    "LKJCholeskyCov": lambda m, s: pm.MvNormal(
        "z",
        chol=pm.LKJCholeskyCov("x", n=3, eta=2.0, sd_dist=pm.Exponential.dist(s, shape=3))[0],
        observed=ROWS,
    ),
    "CAR": lambda m, s: pm.CAR("x", m * Y, RING, pt.sigmoid(m), s),
    "sparse CAR": lambda m, s: pm.CAR("x", m * Y, sparse.csr_matrix(RING * 1.0), pt.sigmoid(m), s),
    "ICAR": lambda m, s: pm.ICAR("x", RING, sigma=s, zero_sum_stdev=0.5),
    "GaussianRandomWalk": lambda m, s: pm.GaussianRandomWalk(
        "x", m, s, init_dist=normal(), steps=3
    ),
    "MvGaussianRandomWalk": lambda m, s: pm.MvGaussianRandomWalk(
        "x", m * THREE, cov=cov(s), init_dist=pm.MvNormal.dist(THREE, np.eye(3)), steps=2
    ),
    "AR": lambda m, s: pm.AR("x", [m, 0.2, m / 2], s, constant=True, init_dist=normal(), shape=6),
    "GARCH11": lambda m, s: pm.GARCH11("x", s, pt.sigmoid(m), s / 4, s, shape=5),
    "EulerMaruyama": lambda m, s: pm.EulerMaruyama(
        "x", 0.1, lambda x, m, s: (m * x, s), (m, s), init_dist=normal(), steps=3, initval=Y
    ),
    "Truncated": lambda m, s: pm.Truncated("x", pm.Logistic.dist(m, s), -1, s + 1, shape=2),
    "truncated Gamma": lambda m, s: pm.Truncated("x", pm.Gamma.dist(s + 1, s), upper=3.0),
    "Mixture": lambda m, s: pm.Mixture("x", THREE / 4.5, pm.Gamma.dist(s * THREE, 1.0)),
    "CustomDist": lambda m, s: pm.CustomDist(
        "x", m, s, dist=sample_normal, transform=transforms.log
    ),
    "custom logp": lambda m, s: pm.CustomDist("x", m, logp=lambda x, m: -pt.cosh(x - m), shape=2),
    "custom scan": lambda m, s: pm.CustomDist("x", m, s, dist=autoregression, observed=Y),
    "latent GP": lambda m, s: gp(pm.gp.Latent, s, m).prior("x", GRID),
    "t process": lambda m, s: pm.gp.TP(scale_func=pm.gp.cov.ExpQuad(1, s / 4), nu=4).prior(
        "x", GRID
    ),
    "marginal GP": lambda m, s: gp(pm.gp.Marginal, s, m).marginal_likelihood("x", GRID, Y, s),
    "sparse GP": lambda m, s: gp(pm.gp.MarginalApprox, s, m).marginal_likelihood(
        "x", GRID, GRID[::2] + 0.1, Y, s
    ),
    "HSGP": lambda m, s: pm.Normal(
        "z",
        pm.gp.HSGP(m=[4], c=2.0, cov_func=s * pm.gp.cov.Matern32(1, pt.exp(m))).prior("x", GRID),
        observed=Y,
    ),
    "periodic HSGP": lambda m, s: pm.Normal(
        "z",
        pm.gp.HSGPPeriodic(m=3, scale=s, cov_func=pm.gp.cov.Periodic(1, 1.0, s)).prior("x", GRID),
        observed=Y,
    ),
}

LIKELIHOODS = {
    "Bernoulli": lambda m, s: pm.Bernoulli("y", logit_p=m + s * Y, observed=COUNTS > 1),
    "probit": lambda m, s: pm.Bernoulli("y", pm.math.invprobit(m + s * Y), observed=COUNTS > 1),
    "Binomial": lambda m, s: pm.Binomial("y", 3, pt.sigmoid(m + s * Y), observed=COUNTS),
    "BetaBinomial": lambda m, s: pm.BetaBinomial("y", s, pt.exp(m), 3, observed=COUNTS),
    "Poisson": lambda m, s: pm.Poisson("y", pt.exp(m + s * Y), observed=COUNTS),
    "zero exposure": lambda m, s: pm.Poisson("y", s * ZEROS, observed=COUNTS),
    "NegativeBinomial": lambda m, s: pm.NegativeBinomial("y", pt.exp(m * Y), s, observed=COUNTS),
    "Geometric": lambda m, s: pm.Geometric("y", pt.sigmoid(m * Y), observed=COUNTS + 1),
    "DiscreteWeibull": lambda m, s: pm.DiscreteWeibull("y", pt.sigmoid(m), s, observed=COUNTS),
    "Categorical": lambda m, s: pm.Categorical(
        "y", logit_p=m * np.outer(Y, Y) + s, observed=COUNTS
    ),
    "Multinomial": lambda m, s: pm.Multinomial(
        "y", 5, pt.special.softmax(m * THREE), observed=TABLE
    ),
    "DirichletMultinomial": lambda m, s: pm.DirichletMultinomial("y", 5, s * THREE, observed=TABLE),
    "OrderedLogistic": lambda m, s: pm.OrderedLogistic(
        "y", m * Y, s * THREE.cumsum(), observed=COUNTS
    ),
    "OrderedProbit": lambda m, s: pm.OrderedProbit("y", m * Y, s * Y[:3].cumsum(), observed=COUNTS),
    "OrderedMultinomial": lambda m, s: pm.OrderedMultinomial(
        "y", m, s * THREE[:2], 5, observed=TABLE
    ),
    "ZeroInflatedPoisson": lambda m, s: pm.ZeroInflatedPoisson(
        "y", pt.sigmoid(m), s, observed=COUNTS
    ),
    "ZeroInflatedBinomial": lambda m, s: pm.ZeroInflatedBinomial(
        "y", pt.sigmoid(m), 3, s / (1 + s), observed=COUNTS
    ),
    "ZeroInflatedNegativeBinomial": lambda m, s: pm.ZeroInflatedNegativeBinomial(
        "y", pt.sigmoid(m), s, s + 1, observed=COUNTS
    ),
    "HurdlePoisson": lambda m, s: pm.HurdlePoisson("y", pt.sigmoid(m), s, observed=COUNTS),
    "HurdleNegativeBinomial": lambda m, s: pm.HurdleNegativeBinomial(
        "y", pt.sigmoid(m), s, s + 1, observed=COUNTS
    ),
    "HurdleGamma": lambda m, s: pm.HurdleGamma("y", pt.sigmoid(m), s + 1, s, observed=ZEROS),
    "HurdleLogNormal": lambda m, s: pm.HurdleLogNormal("y", pt.sigmoid(m), m, s, observed=ZEROS),
    "censored Normal": lambda m, s: pm.Censored("y", normal(m, s), 0.3, 0.8, observed=Y),
    "censored Weibull": lambda m, s: pm.Censored(
        "y", pm.Weibull.dist(s, pt.exp(m)), None, np.where(COUNTS > 1, Y, np.inf), observed=Y
    ),
    "censored StudentT": lambda m, s: pm.Censored(
        "y", pm.StudentT.dist(np.float64(4), mu=m, sigma=s), None, 0.8, observed=Y
    ),
    "censored Gamma": lambda m, s: pm.Censored("y", pm.Gamma.dist(s, s), None, 0.8, observed=Y),
    "censored Poisson": lambda m, s: pm.Censored("y", pm.Poisson.dist(s), None, 3, observed=COUNTS),
    "truncated Poisson": lambda m, s: pm.Truncated("y", pm.Poisson.dist(s), 1, observed=COUNTS + 1),
    "NormalMixture": lambda m, s: pm.NormalMixture("y", THREE / 4.5, m * THREE, s, observed=Y),
    "disjoint Mixture": lambda m, s: pm.Mixture(
        "y", [0.5, 0.5], [pm.LogNormal.dist(m, s), normal(m, s)], observed=Y - 0.5
    ),
    "imputed": lambda m, s: pm.Normal("y", m, s, observed=np.where(COUNTS > 1, np.nan, Y)),
    "imputed MvNormal": lambda m, s: pm.MvNormal(
        "y", m * THREE, cov(s), observed=np.where(TABLE > 1, np.nan, ROWS)
    ),
    "no rows": lambda m, s: pm.Normal("y", m * pm.Data("x", Y[:0]), s, observed=Y[:0]),
    "zero dose": lambda m, s: pm.Normal("y", 1 / (1 + (ZEROS / s) ** pt.exp(m)), s, observed=Y),
}

# An Op in the gradient of these has no derivative.
DIFFERENCED = {
    "KroneckerNormal",
    "truncated Gamma",
    "censored Gamma",
    "HurdleNegativeBinomial",
}


def parents():
    return pm.Normal("m", 0.1, 1.0), pm.Gamma("s", 5.0, 4.0)


def assert_fast_and_right(model, slow_ops, *, exact=True):
    target = check_model(model)
    if exact:
        assert not slow_ops
        assert is_exact(target, np.full(target.dim, 0.1))


@pytest.mark.parametrize("name", UNIVARIATE)
def test_univariate_as_prior_and_likelihood(name, slow_ops):
    with pm.Model() as model:
        parameters = UNIVARIATE[name](*parents())
        getattr(pm, name)("x", **parameters, shape=2)
        getattr(pm, name)("y", **parameters, observed=Y)
    assert_fast_and_right(model, slow_ops, exact=name not in DIFFERENCED)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", PRIORS | LIKELIHOODS)
def test_distribution(name, slow_ops):
    with pm.Model() as model:
        (PRIORS | LIKELIHOODS)[name](*parents())
    assert_fast_and_right(model, slow_ops, exact=name not in DIFFERENCED)


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="Wishart cannot be a prior")
def test_wishart(slow_ops):
    with pm.Model() as model:
        pm.MvNormal("y", THREE, pm.Wishart("x", nu=5, V=np.eye(3)), observed=ROWS)
    assert_fast_and_right(model, slow_ops)


def test_labelled_dimensions(slow_ops):
    with pm.Model(coords={"row": range(2), "column": range(3)}) as model:
        effect = pmd.ZeroSumNormal("effect", core_dims="column")
        scale = pmd.HalfNormal("scale", dims="row")
        data = pmd.Data("data", ROWS, dims=("row", "column"))
        pmd.Normal("y", effect * scale, scale, observed=data, dims=("row", "column"))
    assert_fast_and_right(model, slow_ops)


@pytest.mark.parametrize("backend", ["numpy", "python"])
def test_more_terms_than_an_op_takes_in_python(backend):
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        kept = x[x > 0] if backend == "python" else x
        for k in range(40):
            pm.Potential(f"term {k}", pt.sin(k * kept).sum())
    target, points, k = bind(model).target, ROWS[:, :2], np.arange(40)
    value, gradient = target.gradient(points)
    assert target.backend == backend
    assert_close(value, np.sin(points[..., None] * k).sum(axis=(1, 2)), 1e-12)
    assert_close(gradient, np.cos(points[..., None] * k) @ k, 1e-12)


def regression(**options):
    with pm.Model(**options) as model:
        scale = pm.Normal("scale", 1, 1)
        slope = pm.Normal("slope", 0, 1, shape=3)
        mean = pm.Data("x", ROWS) @ slope
        pm.Normal("y", mean, pm.HalfNormal("extra") + scale, observed=Y[:2])
    return model


def test_single_precision_model_is_evaluated_in_double():
    with pytensor.config.change_flags(floatX="float32"):
        model = regression()
        single, points = bind(model).target, np.array([[0.9, 0.1, 0.2, 0.3, 0.4]])
    assert model.value_vars[0].dtype == "float32"
    for actual, expected in zip(
        single.curvature(points), bind(regression()).target.curvature(points), strict=True
    ):
        assert_close(actual, expected, 1e-6)
    change = single.value(points + 1e-9) - single.value(points)
    assert_close(change / 1e-9, single.gradient(points)[1].sum(axis=1), 1e-5)


def test_bounds_are_unchecked_on_request():
    points = np.array([[0.9, 0.1, 0.2, 0.3, 0.4], [-5, 0.1, 0.2, 0.3, 0.4]])
    checked = bind(regression()).target.value(points)
    unchecked = bind(regression(check_bounds=False)).target.value(points)
    assert checked[0] == pytest.approx(unchecked[0], rel=1e-14)
    assert checked[1] == -np.inf
    assert np.isnan(unchecked[1])
