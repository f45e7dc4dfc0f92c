"""Sparsity is found from products alone, and every factor agrees with dense linear algebra."""

import numpy as np
import pytest
from scipy import linalg

from pymc_laplace._core.linalg import compiling, elimination
from pymc_laplace._core.linalg.constants import constant_blocks, without_constant_blocks
from pymc_laplace._core.linalg.dense import cholesky, invert_lower
from pymc_laplace._core.linalg.groups import GroupSums
from pymc_laplace._core.linalg.pattern import find_pattern
from pymc_laplace._core.linalg.structure import Structure
from tests.strict import assert_allclose


def _gram(rng, *indices):
    rows = len(indices[0])
    design = np.hstack([np.eye(i.max() + 1)[i] * rng.uniform(1, 2, (rows, 1)) for i in indices])
    return design.T @ design + np.eye(design.shape[1])


def _lattice(side):
    line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    return np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)


def _matrix(kind, rng):
    rows = np.arange(600)
    if kind == "one factor":
        return _gram(rng, rows // 3, 0 * rows, 0 * rows)
    if kind == "nested":
        return _gram(rng, rows // 4, np.sqrt(rows // 4).astype(int), 0 * rows)
    if kind == "crossed":
        return _gram(rng, rows // 4, rng.integers(20, size=600))
    if kind == "slopes":
        return _gram(rng, rows // 10, rows // 10, rows // 10, 0 * rows)
    if kind == "walk":
        return 2.1 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1)
    if kind == "lattice with a sum":
        return _lattice(12) + 50
    if kind == "islands":
        matrix = linalg.block_diag(_lattice(9) + 2, _lattice(6) + 7, _lattice(2) + 3, np.eye(3))
        order = rng.permutation(len(matrix))
        return matrix[order][:, order]
    if kind == "widely crossed, with slopes":
        people, items = np.arange(1600) // 4, rng.permutation(np.arange(1600) % 330)
        return _gram(rng, people, people, items, 0 * people)
    return _gram(rng, *(rng.integers(3, size=(8, 600))))


def _structure(matrix, counter=None):
    def multiply(directions):
        if counter is not None:
            counter.append(len(directions))
        return -directions @ matrix

    dim = len(matrix)
    constants = constant_blocks(multiply, dim, [slice(0, dim)])
    remainder = without_constant_blocks(multiply, dim, constants)
    pattern = find_pattern(remainder, np.full(dim, dim), np.random.default_rng(0), 10**8)
    return Structure(pattern, constants)


KINDS = ["one factor", "nested", "crossed", "slopes", "walk", "lattice with a sum", "dense"]
KINDS += ["islands", "widely crossed, with slopes"]


@pytest.fixture(params=["as chosen", "compiled"])
def either_way(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(elimination, "LARGEST_DENSE_TRIANGLE", -1)


@pytest.mark.parametrize("kind", KINDS)
def test_factor_matches_dense_algebra(kind, either_way):
    rng = np.random.default_rng(1)
    matrix = _matrix(kind, rng)
    structure, dim = _structure(matrix), len(matrix)
    batch = np.stack([matrix, 3 * matrix])
    entries = structure.entries(-structure.directions @ batch)
    identity, vectors = np.stack([np.eye(dim)] * 2), rng.normal(size=(2, 3, dim))
    direct = structure.factor(entries)
    assert direct.parameters().shape == (2, structure.n_parameters)
    for factor in (direct, structure.from_parameters(direct.parameters())):
        assert_allclose(factor.logdet, np.linalg.slogdet(batch)[1], rtol=1e-10)
        assert_allclose(factor.solve(vectors) @ batch, vectors, atol=1e-8)
        columns = factor.root(identity)
        assert_allclose(columns @ batch @ columns.swapaxes(1, 2), identity, atol=1e-8)
    expected = np.einsum("pi,pij,pj->p", vectors[:, 0], batch, vectors[:, 0])
    assert_allclose(structure.quadratic_form(entries, vectors[:, 0]), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_an_indefinite_matrix_fails_alone(kind, either_way):
    matrix = _matrix(kind, np.random.default_rng(1))
    structure, broken = _structure(matrix), matrix.copy()
    broken[5, 5] = -1
    entries = structure.entries(-structure.directions @ np.stack([broken, matrix]))
    factor, gradient = structure.factor(entries), np.ones((2, len(matrix)))
    assert np.isnan(factor.logdet[0])
    assert_allclose(factor.solve(gradient[:, None])[1, 0] @ matrix, 1)
    assert structure.ascent(entries[:1], gradient[:1])[0] @ gradient[0] > 0


@pytest.mark.parametrize(
    ("kind", "most"), [("one factor", 3), ("slopes", 4), ("walk", 3), ("lattice with a sum", 10)]
)
def test_few_products_reveal_a_sparse_matrix(kind, most):
    assert len(_structure(_matrix(kind, np.random.default_rng(1))).directions) <= most


def test_each_large_island_gets_a_constant_block():
    matrix = _matrix("islands", np.random.default_rng(1))
    blocks = constant_blocks(lambda v: -v @ matrix, len(matrix), [slice(0, len(matrix))])
    found = {len(block.members): matrix[block.row, block.column] for block in blocks}
    assert found == {81: 2, 36: 7}


def test_a_balanced_two_way_layout_is_no_constant_block():
    rows = np.arange(40 * 100)
    design = np.hstack([np.eye(40)[rows // 100], np.eye(100)[rows % 100]])
    assert not constant_blocks(lambda v: -v @ design.T @ design, 140, [slice(0, 140)])


def test_the_smaller_of_crossed_factors_forms_the_border():
    structure = _structure(_matrix("widely crossed, with slopes", np.random.default_rng(1)))
    assert [block.shape for block in structure.blocks] == [(400, 2)]
    assert structure.n_parameters < 331**2


@pytest.mark.parametrize("count", [1, 3, 9])
def test_sparse_solves(count, either_way):
    matrix = _matrix("walk", None)
    structure, vectors = _structure(matrix), np.random.default_rng(0).normal(size=(1, count, 300))
    factor = structure.factor(structure.entries(-(structure.directions @ matrix)[None]))
    assert_allclose(factor.solve(vectors) @ matrix, vectors, atol=1e-9)


@pytest.mark.parametrize("kind", sorted({*KINDS} - {"lattice with a sum", "islands"}))
def test_the_selected_inverse_gives_the_slope_of_the_log_determinant(kind):
    rng = np.random.default_rng(1)
    matrix = _matrix(kind, rng)
    structure, change = _structure(matrix), rng.normal(size=matrix.shape) * (matrix != 0)
    batch, change = matrix * np.arange(1.0, 11)[:, None, None], change + change.T
    entries, moves = (structure.entries(-structure.directions @ x) for x in (batch, change[None]))
    expected = (np.linalg.inv(batch) * change).sum(axis=(1, 2))
    assert_allclose(structure.log_determinant_slopes(entries) @ moves[0], expected, rtol=1e-7)


@pytest.mark.parametrize("side", [8, 24])
def test_coupled_coordinates_of_a_field_are_probed_apart(side):
    """Each area has two effects, whose numbers differ by a multiple of the number of classes."""
    same = np.eye(side**2)
    matrix = np.block([[2 * same, same], [same, _lattice(side) + same]])
    structure = _structure(matrix)
    classes = structure.probe_classes(16)[0][np.argsort(structure._elimination.ordering.order)]
    rows, columns = np.nonzero(np.triu(matrix, 1))
    assert (classes[rows] != classes[columns]).all()


def test_finding_a_pattern_does_not_cost_a_product_a_column():
    counts = []
    _structure(2.1 * np.eye(3000) - np.eye(3000, k=1) - np.eye(3000, k=-1), counts)
    assert sum(counts) < 300


def test_a_missing_entry_is_noticed():
    matrix = _matrix("walk", None)
    structure, wider, direction = _structure(matrix), matrix.copy(), np.linspace(1, 2, 300)
    wider[3, 200] = wider[200, 3] = 0.1
    for candidate, expected in ((matrix, True), (wider, False)):
        entries = structure.entries(-(structure.directions @ candidate)[None])[0]
        assert structure.explains(entries, direction, -candidate @ direction) is expected


@pytest.mark.parametrize(("count", "order"), [(3, 1), (500, 2), (3, 5), (200, 6), (3, 40)])
def test_batched_cholesky_and_inverse(count, order):
    roots = np.random.default_rng(2).normal(size=(count, order, 2 * order))
    matrices = roots @ roots.swapaxes(1, 2)
    matrices[1, -1, -1] = -1
    factors = cholesky(matrices)
    assert np.isnan(factors[1, -1, -1])
    assert_allclose(factors[2], linalg.cholesky(matrices[2], lower=True), atol=1e-12)
    assert_allclose(invert_lower(factors)[0] @ factors[0], np.eye(order), atol=1e-10)


@pytest.mark.parametrize("count", [30, 6000])
@pytest.mark.parametrize(("is_sorted", "size"), [(True, 2), (True, 3), (False, 2)])
def test_group_sums(count, is_sorted, size):
    rng = np.random.default_rng(0)
    groups, rows = rng.integers(2, size=count), rng.normal(size=(3, count))
    groups = np.sort(groups) if is_sorted else groups
    assert_allclose(GroupSums(groups, size)(rows), rows @ np.eye(size)[groups])


def test_a_kernel_that_cannot_be_cached_still_runs_and_says_that_it_compiles(caplog):
    scope = {}
    exec("def double(x): return 2 * x", scope)  # It has no file, and so no place for a cache.
    compiling._announce.cache_clear()
    with caplog.at_level("INFO", "pymc.laplace"):
        assert compiling.kernel(scope["double"])(2.0) == 4.0
    assert "is compiling kernels" in caplog.text


@pytest.mark.parametrize(("side", "is_compiled"), [(10, False), (25, True)])
def test_a_small_map_does_not_wait_for_compiled_kernels(side, is_compiled):
    assert (_structure(_lattice(side)).lanes > 1) == is_compiled
