"""Adaptive Gauss-Hermite quadrature over small independent groups, all groups at once."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...budget import BATCH_ELEMENTS, SPECIAL_SECONDS
from ...chunks import slices
from ...linalg.groups import GroupSums
from ...problem.dependence import SEVERAL, sole_groups
from ...problem.meter import spend
from ...problem.request import Request
from ...problem.target import Array
from .shapes import Shapes, Spline, spline_from_masses
from .solver import Inner, Solutions
from .step import NodeTerms

CHEAP_RULE_SECONDS = 5e-4  # Below this an outer point, quadrature always takes its finest rule.
# By the dimension of a group, and from the cheapest: nodes an axis, and those of a coarser rule
# that searches and checks.
NODES = {1: ((15, 7), (21, 11), (31, 21)), 2: ((11, 7), (15, 11)), 3: ((9, 7),)}
AGREEMENT = 0.02  # In nats, over all groups, between a coarse rule and the finest.
DISTANCES = np.geomspace(0.1, 100, 7)  # In outer units, at which equal groups must agree.
STRETCH = 0.045  # Tuned. The rule's ``a`` is this times the root of the number of nodes.


@functools.cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes and log weights for the standard normal, after ``t = sinh(a z) / a``.

    That stretches the nodes far enough to reach an exponential tail.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    rate = STRETCH * np.sqrt(count)
    stretched = np.sinh(rate * nodes) / rate
    log_weights = np.log(weights * np.cosh(rate * nodes)) + (nodes**2 - stretched**2) / 2
    return stretched, log_weights - special.logsumexp(log_weights)


def group_dimension(inner: Inner) -> int | None:
    """The size of the largest group, if the latent block splits into small independent ones."""
    structure = inner.structure
    if structure.has_field or structure.border.size:
        return None
    largest = max(block.shape[1] for block in structure.blocks)
    return largest if largest in NODES else None


class EqualGroups:
    """Groups that have the same integrand, by their ``kind``, share out the nodes of a rule."""

    def __init__(self, kind: Array) -> None:
        self.kind, self.counts = kind, np.bincount(kind)
        self._members, self._starts = np.argsort(kind, kind="stable"), np.cumsum(self.counts)
        self._starts -= self.counts
        self.first = self._members[self._starts]

    def turns(self, n_nodes: int) -> int:
        """The evaluations of the log-density in which every kind has been at every node."""
        return -(-n_nodes // int(self.counts.min()))

    def nodes_visited(self, n_nodes: int) -> Array:
        """(turns, groups)."""
        ranks = np.argsort(self._members) - self._starts[self.kind]
        nodes = np.arange(self.turns(n_nodes))[:, None] * self.counts[self.kind] + ranks
        return nodes.clip(max=n_nodes - 1)

    def visits(self, n_nodes: int) -> tuple[Array, Array]:
        """The turn and the group, both (nodes, kinds), in which a kind is at a node."""
        turn, rank = np.divmod(np.arange(n_nodes)[:, None], self.counts)
        return turn, self._members[self._starts + rank]


@dataclass(frozen=True)
class QuadratureTerms(NodeTerms):
    # At each node, the largest total variation between a group and the product of its margins.
    dependence: Array


class Quadrature:
    """The inner step by adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994).

    For a group with log-density h, conditional mode m and covariance ``L Lᵀ``, and a rule
    ``(z_k, w_k)`` for the standard normal, the integral is Laplace's value times

        ``Σ_k w_k exp(h(m + L z_k) - h(m) + |z_k|² / 2)``.

    The gain is the log of that, summed over groups. They must be independent given the outer point.
    With n nodes an axis and d coordinates a group, it costs nᵈ evaluations of the log-density's
    terms, whatever the number of groups, and fewer where groups are equal. It leaves no ε₀.
    """

    name = "quadrature"

    def __init__(self, inner: Inner, order: int, sums: GroupSums, groups: Array) -> None:
        self._inner, self._order, self._sums = inner, order, sums
        self._axis = inner.structure.probe_classes(order)[0]
        self._owner, self._sizes = groups, np.bincount(groups)
        self._nodes = NODES[order][-1]
        self._take_kinds(np.arange(len(self._sizes)))

    def _take_kinds(self, kind: Array) -> None:
        """Only the coordinates of each kind's first group get shapes of their own."""
        self._equal = equal = EqualGroups(kind)
        self._shaped = np.flatnonzero(equal.first[kind[self._owner]] == self._owner)
        starts = np.searchsorted(self._owner[self._shaped], equal.first)
        self._shape_of = starts[kind[self._owner]] + self._axis

    def _merge_equal(self, solution: Solutions) -> None:
        """Groups are equal if a short rule agrees on them, to single precision, near and far along
        each outer axis. One point would not do: a hinge makes all groups before it look alike."""
        dim, kind = solution.outer.shape[1], self._sizes
        generic = solution.outer + DISTANCES[0] * np.random.default_rng(0).uniform(0.5, 1, dim)
        steps = np.kron(np.append(DISTANCES, -DISTANCES)[:, None], np.eye(dim))
        for outer in np.vstack([generic, generic + steps]):
            (values,) = self._log_integrands(replace(solution, outer=outer[None]), 3)
            # They take turns at the nodes, so even their constant terms must agree.
            centre = values[len(values) // 2]
            keys = np.column_stack([centre, (values - centre).T]).astype(np.float32)
            keys = np.column_stack([kind, np.nan_to_num(keys)])
            kind = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            if kind.max() + 1 == len(kind):
                return
        self._take_kinds(kind)

    @property
    def cost(self) -> float:
        inner, turns = self._inner, self._equal.turns(self._nodes[0] ** self._order)
        return turns * (2 * inner.target.cost.value + SPECIAL_SECONDS * inner.dim)

    def _economise(self, solution: Solutions) -> None:
        """Takes fewer nodes if they agree with the finest rule at a typical outer point."""
        if self.cost > CHEAP_RULE_SECONDS:
            exact = self.gain(solution)[0]
            for nodes in NODES[self._order]:
                self._nodes = nodes
                if abs(self.gain(solution, coarse=True)[0] - exact) < AGREEMENT:
                    break

    @classmethod
    def plan(cls, inner: Inner, solution: Solutions) -> Quadrature | None:
        """None unless each additive term of the log-density belongs to at most one group."""
        order = group_dimension(inner)
        if order is None:
            return None
        members = [group for block in inner.structure.blocks for group in block]
        owner = np.repeat(np.arange(len(members)), [len(group) for group in members])
        groups = np.full(inner.dim + len(inner.outer), -1)
        groups[inner.latent[np.concatenate(members)]] = owner
        noise = np.random.default_rng(0).uniform(0.3, 1, (1, 1, inner.dim))
        other = solution.modes[0] + inner.structure.factor(solution.entries[:1]).root(noise)[0, 0]
        base, other = (inner.assemble(x, solution.outer[0]) for x in (solution.modes[0], other))
        of_term = sole_groups(inner.posterior.terms, base, other, groups)
        if (of_term == SEVERAL).any():
            return None
        # One more group takes the terms of the outer parameters alone.
        sums = GroupSums(np.where(of_term >= 0, of_term, len(members)), len(members) + 1)
        quadrature = cls(inner, order, sums, owner)
        quadrature._merge_equal(solution[:1])
        quadrature._economise(solution[:1])
        return quadrature

    def _grid(self, count: int) -> Array:
        return np.indices((count,) * self._order).reshape(self._order, -1).T

    def _log_integrands(self, solutions: Solutions, count: int) -> Array:
        """(points, nodes, kinds)."""
        nodes, grid = _rule(count)[0], self._grid(count)
        visited = self._equal.nodes_visited(len(grid))[:, self._owner]
        spend(len(solutions.modes) * SPECIAL_SECONDS * visited.size)
        whitened = nodes[grid][visited, self._axis]
        whitened = np.broadcast_to(whitened, (len(solutions.modes), *whitened.shape))
        latent = solutions.modes[:, None] + self._inner.structure.factor(solutions.entries).root(
            whitened
        )
        outer = np.broadcast_to(
            solutions.outer[:, None], (*latent.shape[:2], solutions.outer.shape[1])
        )
        points = self._inner.assemble(latent, outer)
        terms = self._inner.posterior.terms(points.reshape(-1, points.shape[2]))
        values = self._sums(terms)[:, :-1].reshape(len(points), len(visited), -1)
        values = values[:, *self._equal.visits(len(grid))]
        return np.where(values < np.inf, values, -np.inf)

    def _masses(self, solutions: Solutions, count: int) -> Array:
        """The log of each node's mass, over its group's Laplace value."""
        (nodes, log_weights), grid = _rule(count), self._grid(count)
        values = self._log_integrands(solutions, count)
        values = values - values[:, len(grid) // 2, None]
        squares = np.cumsum(nodes[grid] ** 2, axis=1)[:, self._sizes[self._equal.first] - 1]
        return values + (squares / 2 + log_weights[grid].sum(axis=1)[:, None])

    def _shape_parameters(self, along: Array, count: int) -> Array:
        """``along`` holds the masses of each axis, as (axes, points, nodes, kinds)."""
        kinds = self._equal.kind[self._owner[self._shaped]]
        along = along[self._axis[self._shaped], :, :, kinds].swapaxes(0, 1)
        return spline_from_masses(along, *_rule(count))

    def _batches(self, solutions: Solutions, count: int) -> Iterator[tuple[Array, Array]]:
        """What to add to each Laplace log-density, and each kind's normalised masses."""
        size = BATCH_ELEMENTS // (self._equal.turns(count**self._order) * len(self._sums.groups))
        for rows in slices(len(solutions.modes), size):
            masses = self._masses(solutions[rows], count)
            peak = masses.max(axis=1, keepdims=True)
            masses = np.exp(masses - peak)
            totals = masses.sum(axis=1, keepdims=True)
            yield (peak + np.log(totals))[:, 0] @ self._equal.counts, masses / totals

    def gain(self, solutions: Solutions, *, coarse: bool = False) -> Array:
        """What to add to each Laplace log-density."""
        return np.concatenate([gain for gain, _ in self._batches(solutions, self._nodes[coarse])])

    def epsilon(self, solution: Solutions) -> float:
        return 0.0

    def shapes(self, parameters: Array) -> Shapes:
        return Spline(parameters, self._shape_of)

    def at_nodes(
        self, solutions: Solutions, guess: Array, request: Request, earlier: NodeTerms | None
    ) -> NodeTerms:
        """The shapes are the quantiles of each axis's margin, under the rule's own masses."""
        count, parts = self._nodes[0], []
        for gain, masses in self._batches(solutions, count):
            cube = masses.reshape(len(masses), *(count,) * self._order, -1)
            axes = set(range(1, self._order + 1))
            margins = [cube.sum(axis=tuple(axes - {axis}), keepdims=True) for axis in sorted(axes)]
            apart = np.abs(cube - functools.reduce(np.multiply, margins)).sum(axis=tuple(axes)) / 2
            along = np.stack([margin.reshape(len(masses), count, -1) for margin in margins])
            parts.append((gain, self._shape_parameters(along, count), apart.max(axis=1)))
        gain, shapes, dependence = map(np.concatenate, zip(*parts, strict=True))
        return QuadratureTerms(gain, np.zeros(len(gain)), shapes, dependence)
