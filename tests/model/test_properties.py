"""Random graphs, which meet the tape's shortcuts in combinations that nobody thought to write."""

import numpy as np
import pytensor.tensor as pt
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices, integer_array_indices

from tests.model.oracle import Case

quick = settings(max_examples=10, derandomize=True, deadline=None, database=None)
SHAPES = [(2, 18), (2, 1), (1, 18), (1, 1)]
MASK = np.arange(18) % 3 == 0
STEPS = {
    "add": lambda x, y: x + y,
    "subtract": lambda x, y: x - y,
    "multiply": lambda x, y: x * y,
    "divide": lambda x, y: x / (1 + y**2),
    "negate": lambda x, y: -x,
    "square": lambda x, y: x**2 / 4,
    "sigmoid": lambda x, y: pt.sigmoid(x),
    "softplus": lambda x, y: pt.softplus(x),
    "zero": lambda x, y: x * pt.zeros_like(y),
    "stretch": lambda x, y: pt.fill(y, x),
    "mask": lambda x, y: pt.switch(MASK, x, y),
    # The condition depends on the point, but never changes within a difference step.
    "choose": lambda x, y: pt.switch(pt.tanh(y) / 4 + MASK > 0.5, x, y),
    "sum rows": lambda x, y: x.sum(0, keepdims=True) / 2,
    "sum columns": lambda x, y: x.sum(1, keepdims=True) / 18,
    "reverse": lambda x, y: x[::-1],
}
recent = st.integers(1, 4)


@quick
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), recent, recent), min_size=4, max_size=9))
def test_arithmetic(steps):
    def build(*inputs):
        values = list(inputs)
        for name, i, j in steps:
            values.append(STEPS[name](values[-i], values[-j]))
        return [values[-1], values[-2].mean()]

    Case(build, SHAPES).check()


@quick
@given(basic_indices((3, 1, 4), allow_newaxis=True) | integer_array_indices((3, 1, 4)))
def test_indexing(index):
    Case(lambda x: [x[index] ** 2, pt.broadcast_to(x[0], (3, 1, 4))[index]], [(3, 1, 4)]).check()
