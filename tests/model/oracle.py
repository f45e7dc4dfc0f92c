"""Compares the evaluator with PyTensor's own Python implementations."""

from collections import Counter

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from pymc_laplace._model.functions import Outputs, bind_target
from pymc_laplace._model.graphs import Differentiable, Graph
from pymc_laplace._model.model import Binding, ModelGraphs
from pymc_laplace._model.pointwise import split
from tests.strict import assert_allclose

PLAIN = Mode("py", None)


def assert_close(actual, expected, tolerance):
    """Relative to the largest finite entry, since small entries come from cancellation."""
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
    assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def reference(inputs, outputs, examples, points, mode=PLAIN):
    """All outputs at each point, flattened and joined."""
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    rows = [function(*split(point, inputs, examples, range(len(inputs)))) for point in points]
    return np.array([np.concatenate([np.ravel(x) for x in row]) for row in rows], float)


def slopes(function, points, directions, step=1e-4):
    """Fourth-order differences, of shape (points, directions, ...)."""

    def at(multiple):
        shifted = points[:, None] + multiple * step * directions
        values = function(shifted.reshape(-1, points.shape[1]))
        return values.reshape(*shifted.shape[:2], *values.shape[1:])

    return (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)


def check_products(target, points, tolerance=1e-6):
    """With directions that all points share, and with directions of their own."""
    rng = np.random.default_rng(1)
    value, gradient = target.gradient(points)
    assert_close(target.value(points), value, 1e-12)
    for count in (1, len(points)):
        directions = rng.normal(size=(count, 2, target.dim))
        results = target.products(points, directions)
        assert_close(results[0], value, 1e-12)
        assert_close(results[1], gradient, 1e-10)
        expected = slopes(lambda x: target.gradient(x)[1], points, directions)
        assert_close(results[2], expected, tolerance)


def is_exact(target, point):
    """Whether Hessian products take no differences."""
    before = target._counts["hessian_product"]
    target.products(point[None], np.ones((1, 1, target.dim)))
    return target._counts["hessian_product"] > before


def disagreements(evaluator):
    """What the guard has mended, which would otherwise hide a wrong rule from these tests."""
    return [finding for finding in evaluator.findings if finding.kind.name.endswith("DISAGREES")]


class Case:
    """``build`` of arrays with the given shapes, left as written, and a scalar made from it."""

    def __init__(self, build, shapes, *, example=None):
        rng = np.random.default_rng(0)
        self.inputs = [pt.tensor(shape=[1 if n == 1 else None for n in s]) for s in shapes]
        self.examples = example or [rng.uniform(0.2, 0.8, shape) for shape in shapes]
        self.points = rng.uniform(0.1, 0.9, (3, sum(x.size for x in self.examples)))
        outputs = build(*self.inputs)
        self.outputs = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
        flat = pt.concatenate([x.ravel().astype("float64") for x in self.outputs])
        self.scalar = pt.sin(flat + pt.arange(flat.shape[0])).sum()

    def values(self, points):
        graph = Graph(self.outputs, self.inputs, stabilise=False)
        outputs = Outputs(graph, [v.get_value() for v in graph.shared], self.examples)
        values = outputs.flat(points)
        assert not disagreements(outputs)
        return values

    def target(self):
        graph = Graph([self.scalar], self.inputs, stabilise=False)
        function, active = Differentiable(graph, len(self.inputs)), range(len(self.inputs))
        data = [v.get_value() for v in graph.shared]
        return bind_target(function, data, self.examples, active, "numpy", Counter())

    def check_values(self):
        expected = reference(self.inputs, self.outputs, self.examples, self.points)
        assert_close(self.values(self.points), expected, 1e-11)

    def check(self):
        target, points = self.target(), self.points
        gradients = pt.grad(self.scalar, self.inputs, disconnected_inputs="ignore")
        wanted = [self.scalar, *gradients, *self.outputs]
        expected = reference(self.inputs, wanted, self.examples, points)
        value, gradient = target.gradient(points)
        assert_close(self.values(points), expected[:, 1 + target.dim :], 1e-11)
        assert not disagreements(target)
        assert_close(value, expected[:, 0], 1e-10)
        assert_close(gradient, expected[:, 1 : 1 + target.dim], 1e-10)
        check_products(target, points)
        return target


def bind(model, initvals=None, backend="numpy"):
    return Binding(ModelGraphs(model, initvals or {}), backend)


def check_model(model):
    """The start and the density against PyMC's, and each derivative against the one before."""
    binding, variables = bind(model), [model.rvs_to_values[rv] for rv in model.free_RVs]
    start = model.initial_point()
    expected = np.concatenate([np.ravel(start[variable.name]) for variable in variables])
    assert_close(binding.start, expected, 1e-7)  # PyMC takes some constants in single precision.
    rng, target = np.random.default_rng(0), binding.target
    points = binding.start + rng.uniform(-0.2, 0.2, (3, target.dim))
    expected = reference(variables, [model.logp()], binding.examples, points, "FAST_COMPILE")
    value, gradient = target.gradient(points)
    assert np.isfinite(value).all()
    assert not disagreements(target)
    assert_close(value, expected[:, 0], 1e-9)
    assert_close(gradient, slopes(target.value, points, np.eye(target.dim)[None]), 1e-6)
    check_products(target, points)
    return target
