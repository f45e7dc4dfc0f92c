"""Precisions that are put together from sparse data, against dense algebra and closed forms."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

from pymc_laplace._core.linalg import determinants
from pymc_laplace._core.linalg.determinants import Requirement, log_determinant
from pymc_laplace._model import large_matrices
from pymc_laplace._tape import chebyshev
from tests.fit.helpers import fit, gap
from tests.model.oracle import assert_close, bind, check_products, slopes


def lattice(side):
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


W, EYE = lattice(12), np.eye(144)
DEGREES = W.sum(axis=1)
G, SHARES = np.diag(DEGREES) - W, W / DEGREES[:, None]
TIME = np.eye(3, k=1) + np.eye(3, k=-1)


def given_sparse(a, b, rho):
    difference = a * ps.as_sparse(sparse.csr_matrix(np.diag(DEGREES))) - a * rho * ps.as_sparse(
        sparse.csr_matrix(W)
    )
    return difference.toarray()


# Of two positive numbers and a share: as the user writes it, and in NumPy if that differs.
PRECISIONS = {
    "Matérn": (lambda a, b, rho: b * a**2 * EYE + 2 * b * a * G + b * (G @ G), None),
    "Leroux": (lambda a, b, rho: ((1 - rho) * EYE + rho * G) / a**2, None),
    "two ratios": (lambda a, b, rho: a * EYE + b * G + G @ G, None),
    "three ratios": (lambda a, b, rho: a * EYE + b * G + rho * G @ G + np.diag(DEGREES), None),
    "product": (lambda a, b, rho: a * (EYE - rho * SHARES).T @ (EYE - rho * SHARES), None),
    "diagonal": (
        lambda a, b, rho: pt.diag(a * DEGREES + b) + pm.Data("G", G),
        lambda a, b, rho: np.diag(a * DEGREES + b) + G,
    ),
    "sparse": (given_sparse, lambda a, b, rho: a * (np.diag(DEGREES) - rho * W)),
    "Kronecker": (
        lambda a, b, rho: b * pt.linalg.kron(2 * np.eye(3) - rho * TIME, a * EYE + G),
        lambda a, b, rho: b * np.kron(2 * np.eye(3) - rho * TIME, a * EYE + G),
    ),
    "Kronecker sum": (
        lambda a, b, rho: (
            pt.linalg.kron(np.eye(3), a * EYE + G) + pt.linalg.kron(2 * np.eye(3) - TIME, EYE)
        ),
        lambda a, b, rho: np.kron(np.eye(3), a * EYE + G) + np.kron(2 * np.eye(3) - TIME, EYE),
    ),
}


def by_precision(x, matrix):
    return pm.logp(pm.MvNormal.dist(0, tau=matrix), x)


def by_hand(x, matrix):
    return (pt.linalg.slogdet(matrix)[1] - x @ matrix @ x - x.shape[0] * np.log(2 * np.pi)) / 2


def check(write, matrix_at, size):
    """The model's last term is the normal log-density with this precision."""
    with pm.Model() as model:
        logs = pm.Flat("logs", shape=3)
        write(pt.exp(logs[0]), pt.exp(logs)[1], pt.sigmoid(logs[2]))
    target = bind(model).target
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 3 + size))
    expected = []
    for point in points:
        matrix, x = matrix_at(*np.exp(point[:2]), special.expit(point[2])), point[3:]
        expected.append((np.linalg.slogdet(matrix / (2 * np.pi))[1] - x @ matrix @ x) / 2)
    value, gradient = target.gradient(points)
    assert not target.findings
    assert_close(value - expected, np.zeros(2), chebyshev.TOLERANCE)
    assert_close(gradient[:, :5], slopes(target.value, points, np.eye(5, target.dim)[None]), 1e-6)
    check_products(target, points, 1e-5)
    assert target._derivatives._programs[1].width[0] < 10 * size


@pytest.mark.parametrize("name", PRECISIONS)
def test_normal_by_its_precision(name):
    write, plain = PRECISIONS[name]
    size = len((plain or write)(1, 1, 0.5))
    check(lambda *p: pm.MvNormal("x", np.zeros(size), tau=write(*p)), plain or write, size)


@pytest.mark.parametrize("density", [by_precision, by_hand])
def test_potential(density):
    write = PRECISIONS["Matérn"][0]
    check(lambda *p: pm.Potential("x_", density(pm.Flat("x", shape=144), write(*p))), write, 144)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_car(form, monkeypatch):
    monkeypatch.setattr(large_matrices, "MOST_EIGENVALUES", 100)

    def write(a, b, rho):
        pm.CAR("x", np.zeros(144), form(W), rho, a)
        pm.Potential("constant", pt.constant(np.log(DEGREES / (2 * np.pi)).sum() / 2))

    check(write, PRECISIONS["sparse"][1], 144)


def test_a_precision_that_is_not_definite_is_outside_the_support():
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(144), tau=EYE - pm.Flat("rho") * W, observed=np.ones(144))
    edge = 1 / np.linalg.eigvalsh(W).max()
    rho = edge * np.array([-1.001, -0.999, 0.3, 0.999, 1.001, 9.0])
    values = bind(model).target.value(rho[:, None])
    expected = [
        stats.multivariate_normal(cov=np.linalg.inv(EYE - x * W)).logpdf(np.ones(144))
        for x in rho[1:4]
    ]
    assert (values[[0, 4, 5]] == -np.inf).all()
    assert_close(values[1:4] - expected, np.zeros(3), chebyshev.TOLERANCE)


def test_new_data_get_a_new_determinant():
    with pm.Model() as model:
        matrix = pt.exp(pm.Flat("a")) * EYE + pm.Data("G", G)
        pm.MvNormal("x", np.zeros(144), tau=matrix, observed=np.zeros(144))
    first = bind(model)
    before = first.target.value(np.zeros((1, 1)))
    model.set_data("G", 2 * G)
    after = type(first)(first.graphs, "numpy").target.value(np.zeros((1, 1)))
    for value, scale in ((before, 1), (after, 2), (first.target.value(np.zeros((1, 1))), 1)):
        expected = np.linalg.slogdet((EYE + scale * G) / (2 * np.pi))[1] / 2
        assert_close(value - expected, np.zeros(1), chebyshev.TOLERANCE)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.sampled_from([0.01, 0.5]))
def test_determinant_of_any_matrix(seed, density):
    rng = np.random.default_rng(seed)
    matrix = np.eye(80)[rng.permutation(80)] + rng.normal(size=(80, 80)) * (
        rng.random((80, 80)) < density
    )
    sign, size = np.linalg.slogdet(matrix)
    found = [
        log_determinant(sparse.csr_array(matrix), x)[0]
        for x in (Requirement.NONE, Requirement.POSITIVE)
    ]
    assert found[0] == pytest.approx(size, abs=1e-8)
    assert np.isnan(found[1]) == (sign < 0)


@pytest.mark.parametrize("entry_flops", [0, 500], ids=["sparse factor", "band"])
def test_determinant_of_a_definite_matrix(entry_flops, monkeypatch):
    monkeypatch.setattr(determinants, "SPARSE_ENTRY_FLOPS", entry_flops)
    shuffled = np.random.default_rng(0).permutation(144)
    for shift in (0.3, -0.3):
        matrix = (G + shift * EYE)[np.ix_(shuffled, shuffled)]
        found = log_determinant(sparse.csr_array(matrix), Requirement.DEFINITE)[0]
        expected = np.linalg.slogdet(matrix)[1] if shift > 0 else np.nan
        assert found == pytest.approx(expected, abs=1e-10, nan_ok=True)


def test_an_interpolated_value_does_not_depend_on_earlier_ones():
    def function(point):
        return np.sqrt(abs(point[0] - 0.3)) + 100 * np.logaddexp(0, point[0])

    points = np.random.default_rng(0).uniform(-3, 3, (200, 1))
    together = chebyshev.Interpolant(function, 1)(points, (0,))
    assert_close(together - list(map(function, points)), np.zeros(200), chebyshev.TOLERANCE)
    assert_close(chebyshev.Interpolant(function, 1)(points[7:8], (0,)), together[7:8], 0)


def test_fit_of_a_field_against_its_closed_form():
    (values, vectors), rng = np.linalg.eigh(G), np.random.default_rng(0)
    y = vectors @ (rng.normal(size=144) / (0.5 + values)) + 0.2 * rng.normal(size=144)
    with pm.Model() as model:
        kappa = pm.LogNormal("kappa", -1, 1)
        field = pm.MvNormal("field", np.zeros(144), tau=kappa**2 * EYE + 2 * kappa * G + G @ G)
        pm.Normal("y", field, 0.2, observed=y)
    grid = np.linspace(0.005, 3, 3000)
    logs = stats.norm.logpdf(y @ vectors, 0, np.hypot(1 / (grid[:, None] + values), 0.2)).sum(1)
    masses = special.softmax(logs + stats.lognorm.logpdf(grid, 1, scale=np.exp(-1)))
    cdf = masses.cumsum() - masses / 2
    assert gap(fit(model), "kappa", lambda x: np.interp(x, grid, cdf)) < 0.01  # The fit's aim.
