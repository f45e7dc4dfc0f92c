"""Second-order terms of Laplace's method for any smooth h, from differences of Hessian products.

In whitened coordinates, with third derivatives T, fourth derivatives Q and ``t = T_kk·``, Shun and
McCullagh (1995) give ``log Z ≈ LA[h] + ε₀`` with ``ε₀ = Q_iijj / 8 + |t|² / 8 + T_ijk² / 12``. It
holds while each coordinate's share of ε₀ is small, even if the total is not (their section 6).

The sums run over classes of coordinates, each probed by one vector of random signs. That is exact
when the members of a class lie in different blocks, so a grouping factor costs the same few
products whatever its number of groups. Other mergers add noise, and a bias of one part in the
number of classes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.factor import Factor
from ..problem.target import Array, Target, moved

STEP = 0.01  # Of the central differences, in sds. Their truncation error is of order STEP².


@dataclass(frozen=True)
class Corrections:
    """``epsilon`` has shape (points,), and the rest (points, whitened coordinates)."""

    epsilon: Array
    shift: Array
    latest_shift: Array  # The size of its last term, by which the next is judged.
    widening: Array  # The variance, less one.
    skewness: Array
    # The coordinate's share of the terms of ε₀, without their signs. On the border it leaves out
    # those that add up over all the blocks, which are large without the series being poor.
    size: Array
    entanglement: Array  # The norm of its third derivatives with other coordinates.


def _sums_of_squares(third: Array, classes: Array, n_interior: int) -> tuple[Array, Array]:
    """For each coordinate i, its share of ``T_ijk²``, and the sum over j and k with i fixed.

    ``third`` has shape (points, classes, classes, coordinates), and is overwritten.
    """
    n_classes = third.shape[1]
    # A border row adds up the blocks before they are squared, so it serves only for entries that
    # lie wholly on the border. The rest are counted where a block holds the free index.
    on_border = np.arange(n_classes) >= n_interior
    n_on_border = on_border[:, None].astype(int) + on_border
    squares = np.square(third, out=third)
    by_kind = np.stack([squares[:, n_on_border == k].sum(axis=1) for k in range(3)])
    in_block = classes < n_interior
    cubic = np.where(in_block, by_kind[0] + 1.5 * by_kind[1] + 3 * by_kind[2], by_kind[2])
    own = np.where(in_block, by_kind.sum(axis=0), by_kind[2])
    for k in np.flatnonzero(on_border):
        rows = squares[:, k][..., in_block].sum(axis=2)
        members = classes == k
        own[:, members] += (rows @ (1 + on_border))[:, None] / members.sum()
    return cubic, own


def _probes(factor: Factor, classes: Array) -> tuple[Array, Array]:
    """One direction for each class, and the random signs of its members."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(classes))
    probes = np.zeros((len(factor.logdet), int(classes.max()) + 1, len(classes)))
    probes[:, classes, np.arange(len(classes))] = signs
    return factor.root(probes), signs


def with_finer_traces(
    corrections: Corrections, target: Target, modes: Array, factor: Factor, classes: Array
) -> Corrections:
    """The shift and the skewness again, from more ``classes``. They need only ``T_kk·``, a second
    difference of the gradient, so that their cost grows with the classes and not their square."""
    offsets = STEP * _probes(factor, classes)[0]
    offsets = np.concatenate([offsets, -offsets, 0 * offsets[:, :1]], axis=1)
    points = moved(modes[:, None], offsets).reshape(-1, modes.shape[1])
    gradients = target.gradient(points)[1].reshape(offsets.shape)
    ahead, behind = np.split(gradients[:, :-1] - gradients[:, -1:], 2, axis=1)
    traces = factor.root_transposed((ahead + behind) / STEP**2)
    shift = traces.sum(axis=1) / 2
    return replace(
        corrections,
        epsilon=corrections.epsilon + (shift**2 - corrections.shift**2).sum(axis=1) / 2,
        shift=shift,
        latest_shift=shift,
        skewness=traces[:, classes, np.arange(len(classes))],
    )


def second_order(
    target: Target, modes: Array, factor: Factor, classes: Array, n_interior: int
) -> Corrections:
    """``classes`` below ``n_interior`` lie in blocks, and the others on the border.

    Gives ``ε₀ = Q_iijj / 8 + |t|² / 8 + T_ijk² / 12`` (Shun and McCullagh, 1995) and the shift
    ``t / 2`` of the mean. ``modes`` must be maxima, and ``factor`` that of ``-h''`` there. With c
    classes, each point costs 2c (c + 1) Hessian-vector products.
    """
    count, dim, n_classes = len(modes), target.dim, int(classes.max()) + 1
    columns = np.arange(dim)
    directions, signs = _probes(factor, classes)
    _, _, centre = target.products(modes, directions)

    offsets = STEP * np.concatenate([directions, -directions], axis=1)
    points = moved(modes[:, None], offsets).reshape(-1, modes.shape[1])
    shared = directions if count == 1 else np.repeat(directions, 2 * n_classes, axis=0)
    _, _, products = target.products(points, shared)
    # Central differences of the products give T, and second differences Q.
    ahead, behind = products.reshape(count, 2, n_classes, n_classes, dim).swapaxes(0, 1)
    third = factor.root_transposed(((ahead - behind) / (2 * STEP)).reshape(count, -1, dim))
    third = third.reshape(ahead.shape)
    fourth = (ahead.sum(axis=1) + behind.sum(axis=1) - 2 * n_classes * centre) / STEP**2
    quartic = factor.root_transposed(fourth)[:, classes, columns] * signs

    traces = third[:, range(n_classes), range(n_classes)]
    drift, skewness = traces.sum(axis=1), traces[:, classes, columns]
    cubic, own = _sums_of_squares(third, classes, n_interior)

    # The variance's term T_kii t_k, from the change of the curvature along t.
    along = factor.root(drift[:, None])
    length = np.maximum(np.linalg.norm(drift, axis=1), 1)[:, None, None]
    displaced = target.products(moved(modes, STEP * (along / length)[:, 0]), directions)[2]
    dragged = factor.root_transposed((displaced - centre) * length / STEP)[:, classes, columns]
    in_block = classes < n_interior
    return Corrections(
        epsilon=(quartic / 8 + drift**2 / 8 + cubic / 12).sum(axis=1),
        shift=drift / 2,
        latest_shift=drift / 2,
        widening=(quartic + own + dragged * signs) / 2,
        skewness=skewness,
        size=in_block * (np.abs(quartic) + drift**2) / 8 + cubic / 12,
        entanglement=np.sqrt(np.maximum(own - skewness**2, 0)),
    )


def typical_size(corrections: Corrections) -> Array:
    """At each point, the size of the terms of ε₀ for the coordinates that contribute most.

    That is ``Σ s² / Σ s``, the mean of the sizes s when each is weighted by itself.
    """
    total = np.maximum(corrections.size.sum(axis=1), 1e-300)
    return np.square(corrections.size).sum(axis=1) / total
