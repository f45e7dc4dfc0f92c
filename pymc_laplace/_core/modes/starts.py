"""Points from which to look for further modes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..problem.posterior import JointDensity
from ..problem.target import Array, Target, moved
from ..sampling.sobol import uniforms
from .peak import Peak
from .screening import prior_draws

MOST_LABELS = 8  # A longer axis is not relabelled.
MOST_FLIPPED = 10  # Variables whose signs are changed, from the largest.
REACH = 30  # Nats below a mode, within which a point may lead to another that matters.
DISPERSION = 2.0  # About the model's own start, as Stan's starts are about zero.
MOST_FROM_PRIORS = 48  # Coordinates, from the smallest variables. Each takes its prior on a grid.
CENTRAL_PRIOR = 0.9  # Draws come from this much of each prior, since solves fail in its tails.
DISTANCES = np.geomspace(2, 100, 14)  # In sds, at which an element's gradient is looked at.
MOST_TURNED = 16
LEAST_TURN = 1e-6  # Nats. A rounding guard.


def _sign_changes(posterior: JointDensity, point: Array) -> Iterator[Array]:
    spans = sorted(posterior.spans, key=lambda span: span.start - span.stop)[:MOST_FLIPPED]
    for subset in (*itertools.combinations(spans, 1), *itertools.combinations(spans, 2), spans):
        image = point.copy()
        for span in subset:
            image[span] *= -1
        yield image


def factor_signs(posterior: JointDensity, target: Target, point: Array) -> Array:
    """Rows of ±1. One label changes sign in every matrix that has it, as a factor's scores may.
    Small variables, such as loadings packed in a vector, follow where that is higher."""
    matrices = [x for x in zip(posterior.spans, posterior.shapes, strict=True) if len(x[1]) > 1]
    lengths = {length for _, shape in matrices for length in shape} & {*range(2, MOST_LABELS + 1)}
    labels = [(length, label) for length in sorted(lengths) for label in range(length)]
    rows, small = (
        np.ones((len(labels), len(point))),
        posterior.smallest_coordinates(MOST_FROM_PRIORS),
    )
    for signs, (length, label) in zip(rows, labels, strict=True):
        for span, shape in matrices:
            if length in shape:
                signs[span].reshape(shape).swapaxes(0, shape.index(length))[label] = -1
        trials = np.tile(signs * point, (1 + len(small), 1))
        trials[1 + np.arange(len(small)), small] *= -1
        values = target.value(trials)
        signs[small[values[1:] > values[0]]] *= -1
    return rows


def _swapped(values: Array, order: Array, *, with_simplex: bool) -> Array:
    """A last axis that is shorter by one may be a simplex's, which leaves out the element that
    brings its sum to zero."""
    for axis in np.flatnonzero(np.array(values.shape) == len(order)):
        values = values.take(order, axis=axis)
    if with_simplex and values.shape[-1:] == (len(order) - 1,):
        whole = np.concatenate([values, -values.sum(axis=-1, keepdims=True)], axis=-1)
        values = whole[..., order[:-1]]
    return values


def _relabellings(posterior: JointDensity, point: Array) -> Iterator[Array]:
    """Two labels trade places on every axis of one length, or two variables of one shape do."""
    variables = list(zip(posterior.spans, posterior.shapes, strict=True))
    lengths = {length for _, shape in variables for length in shape}
    for length in sorted(lengths & {*range(2, MOST_LABELS + 1)}):
        readings = (False, True) if length - 1 in lengths else (False,)
        for (i, j), with_simplex in itertools.product(
            itertools.combinations(range(length), 2), readings
        ):
            order, image = np.arange(length), point.copy()
            order[[i, j]] = j, i
            for span, shape in variables:
                values = point[span].reshape(shape)
                image[span] = _swapped(values, order, with_simplex=with_simplex).ravel()
            yield image
    for (first, shape), (second, other) in itertools.combinations(variables[:MOST_FLIPPED], 2):
        if shape == other:
            image = point.copy()
            image[first], image[second] = point[second], point[first]
            yield image


def mirror_images(posterior: JointDensity, point: Array) -> Array:
    """Under each map that the shapes of the variables suggest, always in one order."""
    return np.array([*_sign_changes(posterior, point), *_relabellings(posterior, point)])


def symmetric_images(posterior: JointDensity, target: Target, point: Array) -> Array:
    """Those that are nearly as high as ``point``, with a dip halfway to them. Highest first."""
    flipped = factor_signs(posterior, target, point) * point
    images = np.vstack([mirror_images(posterior, point), flipped])
    values = target.value(np.vstack([point, images, (images + point) / 2]))
    there, halfway = (values[1:] - values[0]).reshape(2, -1)
    is_apart = (there > -REACH) & ~(halfway >= np.minimum(there, 0))
    return images[is_apart][np.argsort(-there[is_apart], kind="stable")]


def beyond_turns(target: Target, point: Array, sd: Array) -> Array:
    """Moves all elements outwards side by side. Each start moves one whose gradient has turned.

    That looks along every element of a long vector for the cost of a few gradients.
    """
    offsets = np.concatenate([DISTANCES, -DISTANCES])[:, None] * sd
    turned = target.gradient(moved(point[None], offsets))[1] * offsets > LEAST_TURN
    coordinates = np.flatnonzero(turned.any(axis=0))
    # The furthest point at which it has turned is the nearest to the other mode.
    reach = np.tile(np.arange(1, len(DISTANCES) + 1), 2)[:, None] * turned[:, coordinates]
    chosen = np.argsort(reach.max(axis=0), kind="stable")[:MOST_TURNED]
    coordinates, starts = coordinates[chosen], np.tile(point, (len(chosen), 1))
    starts[range(len(chosen)), coordinates] += offsets[reach.argmax(axis=0)[chosen], coordinates]
    return starts


def recombined(target: Target, points: Array) -> Array:
    """Two of the moves from the first mode to the others, made at once, highest first.

    Parts of a model that each have two modes give one for every combination of theirs.
    """
    first, second = np.triu_indices(len(points) - 1, 1)
    starts = points[1:][first] + points[1:][second] - points[0]
    values = target.value(np.vstack([points[:1], starts]))
    drops = values[0] - values[1:]
    return starts[drops < REACH][np.argsort(drops[drops < REACH], kind="stable")]


def from_priors(posterior: JointDensity, count: int, rng: np.random.Generator) -> Array:
    """Small variables come from their priors. Each column of a larger one moves as a whole from
    the model's start, since its elements would otherwise cancel one another's pull."""
    points = np.tile(posterior.start, (count, 1))
    for span, shape in zip(posterior.spans, posterior.shapes, strict=True):
        columns = shape[-1] if len(shape) > 1 else 1
        shifts = rng.uniform(-DISPERSION, DISPERSION, (count, columns))
        points[:, span] += np.tile(shifts, (span.stop - span.start) // max(columns, 1))
    if (small := posterior.smallest_coordinates(MOST_FROM_PRIORS)).size:
        levels = 0.5 + CENTRAL_PRIOR * (uniforms(count, len(small), rng) - 0.5)
        points[:, small] = prior_draws(posterior, posterior.start, small, levels)
    return points


def dispersed(posterior: JointDensity, peak: Peak, count: int, seed: int) -> Array:
    """In turn: draws from the priors; the same for some variables only; the model's own start,
    jittered; a widened draw about the mode; and the mode with some signs changed."""
    rng, dim = np.random.default_rng([count, seed]), len(peak.point)
    starts = from_priors(posterior, count, rng)
    for point in starts[1::5]:
        for span in posterior.spans:
            sources = (peak.point, posterior.start, point)
            point[span] = sources[rng.integers(len(sources))][span]
    jittered, widened, flipped = (starts[k::5] for k in (2, 3, 4))
    jittered[:] = posterior.start + rng.uniform(-DISPERSION, DISPERSION, jittered.shape)
    widths = rng.choice(DISTANCES[: len(DISTANCES) * 3 // 4], (len(widened), 1))
    widened[:] = peak.point + widths * (peak.draw(count, rng)[: len(widened)] - peak.point)
    flipped[:] = peak.point * rng.choice([-1, 1], (len(flipped), dim))
    return starts
