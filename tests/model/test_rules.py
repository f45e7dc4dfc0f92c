"""Each rule of the tape against PyTensor, on graphs that no rewrite has touched."""

import numpy as np
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pytensor.ifelse import ifelse
from pytensor.raise_op import Assert
from pytensor.tensor import fft
from pytensor.tensor.signal import convolve1d
from scipy import sparse

from pymc_laplace._model.stabilising import stabilised
from tests.model.oracle import Case, is_exact

la = pt.linalg
V, M, S, T = (4,), (3, 4), (3, 3), (2, 3, 4)
DATA = np.arange(12.0).reshape(M) / 7 - 0.5
MASK = np.array([True, False, True, True])
SPARSE = sparse.csr_matrix(DATA * MASK)
TWO, YES = np.float64(2), np.array(True)  # PyTensor gives a Python number less precision.
KNOTS = np.linspace(0, 1, 6)


def spd(x):
    return x @ x.mT + np.eye(3)


def whole(x, count):
    return pt.floor(x * count).astype("int64")


def nested_sum(x):
    for _ in range(40):
        x = 0.6 * x + x * x[0] * 0.1
    return x.sum()


def exponential(x):
    """As a fit has it, with a gradient that needs no eigenvectors."""
    return stabilised([la.expm(x)], [])[0]


UNARY = """exp log log1p expm1 log2 log10 exp2 sqrt square reciprocal neg abs sign sin cos tan
arcsin arccos arctan sinh cosh tanh arcsinh arctanh erf erfc erfcx erfinv erfcinv gamma gammaln psi
sigmoid softplus i0 i1 j0 j1 floor ceil trunc round deg2rad""".split()  # noqa: SIM905

FAST = {
    # Elementwise
    "unary": (lambda x: [getattr(pt, name)(x) for name in UNARY], V),
    "log1mexp": (lambda x: pt.log1mexp(-2 * x), V),
    "polygamma": (lambda x: [pt.polygamma(2, x + 1), pt.polygamma(1, x + 1)], V),
    "long trigamma": (lambda x: pt.psi(x * np.linspace(1, 50, 120)), ()),
    "binary": (lambda x, y: [x + y, x - y, x * y, x / y, x**y, x % y, x // y], M, V),
    "extremes": (lambda x, y: [pt.maximum(x, y), pt.minimum(x, y), pt.clip(x, y / 2, y)], M, V),
    "arctan2": (lambda x, y: [pt.arctan2(x, y), pt.logaddexp(x, y)], (3, 1), (1, 4)),
    "fixed shape": (
        lambda x: [pt.gammainc(TWO, x), pt.gammaincc(TWO, x), pt.betainc(TWO, TWO + 1, x)],
        V,
    ),
    "bessel": (lambda x: [pt.kv(1.5, x + 1), pt.iv(1.5, x), pt.ive(0.5, x), pt.jv(2, x)], V),
    "owens t": (lambda x, y: pt.owens_t(x, y), V, ()),
    "comparisons": (lambda x, y: [(x > y) & (x < 0.7) | ~(y >= 0.4), (x > y) ^ (y > 0.5)], M, V),
    "booleans": (lambda x: [(x > 0.5) * x, (x > 0.5) + (x > 0.3), (x > 0.5).sum() * x], V),
    "integers": (lambda x: [whole(x, 9) // 2 * x, whole(x, 9) % 4, whole(x, 9) / 2], V),
    "integer power": (
        lambda x: [whole(x, 4) ** 2, x ** np.arange(4), TWO**x, abs(-whole(x, 5))],
        V,
    ),
    "short last axis": (lambda x, y: pt.exp(x * y + y) / x, (12, 1), (1, 3)),
    "switch": (lambda x, y: pt.switch(x > y, x * y, pt.log(y)), M, V),
    "switch of integers": (lambda x: pt.switch(whole(x, 2), 3, x), V),
    "fill": (lambda x, y: pt.fill(x, y) * pt.ones_like(x), M, V),
    "ifelse": (lambda x, y: ifelse(x[0] > y[0], x**2, pt.exp(y)), V, V),
    "assert": (lambda x: Assert()(x**2, x[0] > 0, x.size > 1), V),
    # Shortcuts
    "units": (lambda x: [x * 1, x * -1, x * 0, x + 0, 0 - x, x - 0, x / 1, 0 / x, pt.neg(-x)], V),
    "units that broadcast": (lambda x: [x * np.ones(M), np.zeros(M) - x, np.zeros(M) / x], V),
    "powers": (lambda x: [x**2, x**0.5, x**-1, x**1, x**0, x ** np.zeros(M), pt.log(pt.exp(x))], V),
    "ranges": (
        lambda x: [
            f(g(x - 0.5), bound) * x
            for f in (pt.ge, pt.le, pt.gt, pt.lt)
            for g in (pt.exp, pt.sigmoid, pt.softplus, pt.square)
            for bound in (0, 1, np.inf)
        ],
        V,
    ),
    "known logic": (lambda x: [(x > 0.5) & YES, (x > 0.5) & ~YES, (x > 0.5) | np.ones(M, bool)], V),
    "binary likelihood": (lambda x: pt.switch(MASK, -pt.softplus(-x), -pt.softplus(x)), M),
    "shared function": (lambda x, y: pt.switch(MASK, pt.log(x), pt.log(y)), (3, 1), ()),
    "sign switch": (lambda x: [pt.switch(MASK, x, -x), pt.switch(MASK, -x, x)], (3, 1)),
    "many terms": (lambda x: pt.exp(pt.add(*(x[k] * pt.sin(x * k) for k in range(9)))), (9,)),
    "cancelling terms": (lambda x, y: pt.exp((x * y - x * y) + (x + y) - x), M, V),
    # Reductions
    "sums": (lambda x: [x.sum(), x.sum(0), x.sum((0, 2)), x.sum(-1, keepdims=True), x.mean(1)], T),
    "sums of arithmetic": (
        lambda x, y, z: [
            e.sum(axis)
            for e in (x * y, y / x, x / y, y - x * z, -(x + y), pt.switch(y > 0.5, x, z), x + z)
            for axis in (0, 1, None)
        ],
        (3, 1),
        V,
        (),
    ),
    "sum of a broadcast": (lambda x: [pt.broadcast_to(x, T).sum(a) for a in (0, 2, None)], (3, 1)),
    "inner products": (lambda x, y: [(x * y).sum(1), (x**2).sum(1)], (2, 20, 1), (2, 20, 1)),
    "nested sum": (nested_sum, V),
    "extreme": (lambda x: [x.max(), x.min(0), x.max((0, 2)), x.min(-1)], T),
    "prod": (lambda x: [x.prod(0), x.prod(), whole(x, 3).prod(1), (x > 0.2).prod(0)], M),
    "prod with zeros": (lambda x: [(x * MASK).prod(1), (x * (DATA > 0)).prod(0)], M),
    "all and any": (
        lambda x: [(x > 0.3).all(0), (x > 0.7).any(), pt.stack([x[0, 0] > 0.5, YES]).all()],
        M,
    ),
    "cumsum": (lambda x: [x.cumsum(), x.cumsum(0), x.cumsum(-1), whole(x, 5).cumsum(1)], M),
    "cumprod": (lambda x: [x.cumprod(), x.cumprod(0), x.cumprod(-1)], M),
    "softmax": (
        lambda x: [
            f(x, axis=axis)
            for f in (pt.special.softmax, pt.special.log_softmax, pt.logsumexp)
            for axis in (0, -1, None)
        ],
        M,
    ),
    "variance": (lambda x: [x.var(), x.std(0), la.norm(x[0])], M),
    "argmax": (lambda x: [x.argmax(), x.argmax(0), x.argmin((0, 2)), x.ravel()[x.argmax()]], T),
    "sort": (lambda x: [pt.sort(x), pt.sort(x, 0), pt.argsort(x, 1), pt.sort(x, None)], T),
    "median": (lambda x: pt.median(x, 1), M),
    "search": (
        lambda x: [pt.searchsorted(KNOTS, x), pt.searchsorted(x[0].cumsum(), x, side="right")],
        M,
    ),
    "interpolation": (lambda x: pt.interp(x, KNOTS, KNOTS**2) ** 2, V),
    "moving knots": (lambda x, y: pt.interp(KNOTS + 0.01, x.cumsum(), y), V, V),
    # Shapes and indices
    "empty": (lambda x, y: [x.sum() + y, x.prod() * y, x * y[0], x[:, None] @ y[None]], (0,), V),
    "empty parts": (lambda x: [pt.concatenate([x[:0], x]), x[[]], x[None, :0] @ x[:0]], V),
    "length one": (
        lambda x, y: [x.sum(0) * y, x.squeeze(0), x.T @ y[None], x.max(0)],
        (1, 4),
        (1,),
    ),
    "reshape": (lambda x: [x.reshape((-1, 2)).T, x.dimshuffle(2, "x", 0, 1), x.flatten(2)], T),
    "reshaped broadcast": (lambda x: pt.broadcast_to(x, M).T.reshape((2, 6))[1], V),
    "join": (lambda x, y: [pt.concatenate([x, y[None], DATA]), pt.stack([y, y**2], -1)], M, V),
    "make vector": (lambda x, y: pt.stack([x, 2, x * y, whole(y, 3)]), (), ()),
    "split": (lambda x: pt.split(x, [1, 0, 3], n_splits=3, axis=1), M),
    "repeat": (lambda x: [pt.repeat(x, 2, 0), pt.repeat(x, [1, 0, 2], 0), pt.tile(x, (2, 1))], M),
    "rolling": (lambda x: [pt.roll(x, 1, 1), pt.diff(x), pt.flip(x, 0), pt.pad(x, 1)], M),
    "diagonals": (lambda x: [pt.diagonal(x, 1, 2, 1), pt.diag(x[0, 0], 1), pt.tril(x[0])], T),
    "fill diagonal": (lambda x, y: [pt.fill_diagonal(x, y), pt.fill_diagonal(x.T, 1)], M, ()),
    "basic index": (lambda x: [x[1], x[-1, ::-2], x[..., None, 1:3], x[0, 1, 2], x[:, 5:]], T),
    "advanced index": (
        lambda x: [x[[1, 1, 0]], x[[0, 1], :, [3, -1]], x[:, [[0], [2]], [1, 1]], x[0, :, [1, 2]]],
        T,
    ),
    "mask": (lambda x: [x[:, MASK], x[DATA > 0], x[1, None, MASK]], M),
    "write": (lambda x, y: [x[1].set(y), x[::2].inc(y), x[:, 1].set(y[0]), x[1, 2].inc(3)], M, V),
    "scatter": (
        lambda x, y: [
            x[[0, 0, 2]].inc(y),
            x[[2, 0]].set(y),
            x[[0, 0], [1, 1]].inc(y[:2]),
            x[:, MASK].set(0),
            pt.zeros(M)[DATA > 0].inc(y[0]),
        ],
        M,
        V,
    ),
    "moving index": (
        lambda x, y: [
            x[whole(y[0], 2)],
            x[:, whole(y, 3) - 3],
            x[whole(y, 2), :, whole(y[::-1], 4)],
            x[[[0], [1]], whole(y, 3), 1:],
            x[1, :, whole(y[1], 4)],
            pt.as_tensor(DATA)[whole(y, 3)] * y,
        ],
        T,
        V,
    ),
    "moving write": (
        lambda x, y: [
            x[whole(y, 3)].inc(y),
            x[whole(y[0], 3)].set(y),
            x[1, whole(y[0], 4)].inc(y[1]),
        ],
        M,
        V,
    ),
    "take along": (lambda x: pt.take_along_axis(x, pt.argsort(x, 1), 1), M),
    # Matrices
    "dot": (lambda x, y: [x @ y, y @ x.T, y @ y, x @ x.T, DATA @ y, x.T @ DATA], M, V),
    "integer dot": (lambda x: [pt.dot(whole(x, 4), whole(x, 3)), pt.dot(MASK, x)], V),
    "outer": (lambda x, y: [pt.outer(x, y), la.kron(x[:, None] * y, y[None])], V, (3,)),
    "batched dot": (lambda x, y: [x @ y.T, DATA.T @ x, x @ x.mT, pt.matvec(x, y[0])], T, M),
    "vecdot": (lambda x, y: [pt.vecdot(x, y), pt.vecmat(x, y.T)], T, M),
    "einsum": (
        lambda x, y: [pt.einsum("abc,bc->ab", x, y), pt.einsum("abc,dc,bc->da", x, y, y)],
        T,
        M,
    ),
    "tensordot": (lambda x, y: pt.tensordot(x, y, 2), T, M),
    "convolution": (lambda x, y: [convolve1d(x, y, m) for m in ("full", "valid", "same")], M, (2,)),
    "block diagonal": (lambda x: la.block_diag(x, x.T), M),
    "lyapunov": (lambda x: la.solve_discrete_lyapunov(x / 3, np.eye(3)), S),
    "large lyapunov": (lambda x: la.solve_discrete_lyapunov(x / 9, np.eye(8)), (8, 8)),
    "write under a mask": (lambda x: pt.set_subtensor(x[x[:, 0] > 0.5], 2.0), S),
    "expm": (lambda x: exponential(x), S),
    "eigh": (lambda x: [(e := la.eigh(spd(x) + np.diag([0.0, 3, 7])))[0], e[1] ** 2], S),
    "batched expm": (lambda x: exponential(x), (2, 3, 3)),
    "long convolution": (lambda x: convolve1d(pt.tile(x, 40), np.linspace(0, 0.01, 100)), V),
    "expm of a large matrix": (lambda x: exponential(9 * (x - x.T) - x), S),
    "expm with no eigenbasis": (lambda x: exponential(x * np.tri(3, k=-1)), S),
    "convolution of two long signals": (
        lambda x, y: [convolve1d(x, y, m) / 9 for m in ("full", "valid")],
        (2, 90),
        (40,),
    ),
    "hypergeometric": (lambda x, y: pt.hyp2f1(x + 1, y - 2.95, x * y + 1, x - y * 0.9), V, ()),
    "sparse": (lambda x: ps.structured_dot(ps.as_sparse(SPARSE), x.T), M),
    "sparse on the right": (lambda x: ps.dot(x.T, SPARSE), M),
    "sparse data": (lambda x: ps.dot(pytensor.shared(SPARSE), x.T), M),
    "cholesky": (lambda x: [la.cholesky(spd(x)), la.cholesky(spd(x), lower=False)], (2, 3, 3)),
    "inverse": (lambda x: [la.inv(x + np.eye(3)), la.det(x), *la.slogdet(x)], (2, 3, 3)),
    "solve": (
        lambda x, y: [
            la.solve(x + np.eye(3), y),
            la.solve(spd(x), y[:, 0], assume_a="pos"),
            la.solve(spd(x), y, assume_a="sym", lower=True),
        ],
        S,
        M,
    ),
    "triangular solve": (
        lambda x, y: [
            la.solve_triangular(x + 1, y, lower=lower, trans=trans)
            for lower in (True, False)
            for trans in (0, 1)
        ],
        S,
        M,
    ),
    "batched solve": (
        lambda x, y: [
            la.solve_triangular(x + 1, y, lower=True, b_ndim=1),
            la.solve(spd(x), y.T, b_ndim=2),
        ],
        (2, 1, 3, 3),
        (4, 3),
    ),
    "matrix power": (lambda x: [la.matrix_power(x, 3), pt.trace(x)], S),
    "vectorised": (
        lambda x, y: pt.vectorize(lambda a, b: a[1:].inc(b[:-1] ** 2)[::-1], "(n),(n)->(n)")(x, y),
        (2, 1, 4),
        M,
    ),
}

# These may run through PyTensor's Python code, and take their tangents from its gradients.
SLOW = {
    "svd": (lambda x: la.svd(x, compute_uv=False), M),
    "pinv": (lambda x: la.pinv(x), M),
    "fft": (lambda x: fft.rfft(x), M),
    "free shape": (lambda x, y: [pt.gammainc(x + 1, y), pt.betainc(x + 1, TWO, y)], V, ()),
}

# PyTensor has no gradient for these, or none that is finite.
VALUES_ONLY = {
    "eigenvectors with their signs": (lambda x: la.eigh(x + np.diag([0.0, 3, 7]))[1], S),
    "cholesky solve": (lambda x, y: [la.cho_solve((x + 1, k), y) for k in (True, False)], S, M),
    "one triangle": (
        lambda x: (
            [la.cholesky(x + 2 * np.eye(3), lower=k) for k in (True, False)]
            + [la.solve(x + 2 * np.eye(3), DATA, assume_a="pos", lower=k) for k in (True, False)]
        ),
        S,
    ),
    "sparse vector": (lambda x: [ps.dot(SPARSE, x), ps.dot(x[:3], SPARSE)], V),
    "scaled sparse": (lambda x: ps.dot(ps.as_sparse(SPARSE) * x[0, 0], x.T), M),
    "unit diagonal": (lambda x: la.solve_triangular(x, DATA, unit_diagonal=True), S),
    "ranges of NaN": (lambda x: pt.switch(pt.exp(pt.sqrt(x - 0.5)) >= 0, x, -x), V),
    "zero over NaN": (lambda x: pt.isnan(0 / pt.sqrt(x - 0.5)), V),
    "complex": (lambda x: [abs(x + 2j), pt.real(pt.exp(1j * x)), pt.imag(pt.dot(1j * x, x))], V),
}

DYNAMIC = {
    "moving mask": (lambda x: x[x > 0.5].sum(), V),
    "moving slice": (lambda x: x[whole(x[0], 3) :].sum(), V),
    "moving window": (lambda x: x[whole(x[0], 3) : whole(x[0], 3) + 2], V),
    "moving range": (lambda x: (pt.arange(whole(x[0], 5)) * x[1]).sum(), V),
    "moving repeats": (lambda x: pt.repeat(x, whole(x, 3), 0).sum(), V),
    "long sum": (lambda x: x[x > 0.5].sum() + sum(pt.sin(k * x[0] / 9) for k in range(40)), V),
    "uneven branches": (lambda x: ifelse(x[0] > 0.5, x[1:] ** 2, x).sum(), V),
}


@pytest.mark.parametrize("name", FAST)
def test_fast_rule(name, slow_ops):
    build, *shapes = FAST[name]
    case = Case(build, shapes)
    assert is_exact(case.check(), case.points[0])
    assert not slow_ops


@pytest.mark.parametrize("name", SLOW)
def test_op_without_a_rule(name):
    build, *shapes = SLOW[name]
    assert Case(build, shapes).check().backend == "numpy"


@pytest.mark.parametrize("name", VALUES_ONLY)
def test_values(name):
    build, *shapes = VALUES_ONLY[name]
    Case(build, shapes).check_values()


@pytest.mark.parametrize("name", DYNAMIC)
def test_shape_that_depends_on_the_point(name):
    build, *shapes = DYNAMIC[name]
    assert Case(build, shapes).check().backend == "python"
