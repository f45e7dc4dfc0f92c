"""Switches each method and detector off, to learn which cases it saves."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from pymc_laplace._core.fit import approximation, candidates, nested, proposal
from pymc_laplace._core.fit.methods import table
from pymc_laplace._core.formulas import margins
from pymc_laplace._core.modes import screening, survey, whole
from pymc_laplace._core.nested import nesting
from pymc_laplace._core.nested.design import placement
from pymc_laplace._core.nested.inner import series
from pymc_laplace._core.nested.outer import restarts

METHODS = {method.name: method for method in table.METHODS}
# One of these is the plan of every model, and all else builds on them.
ALWAYS_ON = ("direct", "nested")


@dataclass(frozen=True)
class Detector:
    """``idle`` takes the function's arguments, and gives what it does when it finds nothing."""

    owner: Any
    name: str
    idle: Callable[..., Any]
    has_acted: Callable[[Any], bool] = lambda found: bool(np.size(found) and np.any(found))


def _no_points(owner: Any, target: Any, *_: Any) -> np.ndarray:
    return np.zeros((0, target.dim))


DETECTORS = {
    "screen of the priors": Detector(
        screening.Screen, "starts", lambda screen, *_: np.zeros((0, len(screen._point)))
    ),
    "symmetric images": Detector(survey, "symmetric_images", _no_points),
    "scan of long vectors": Detector(whole, "beyond_turns", lambda t, *_: _no_points(None, t)),
    "conditioning": Detector(whole, "conditional_modes", lambda *_: [], bool),
    "proposal over the priors": Detector(proposal, "_spread_over_priors", lambda m, _: m, bool),
    "look beyond a trough": Detector(margins, "look_beyond", lambda *_: None, bool),
    "overlooked mass": Detector(candidates, "overlooked_mass", lambda *_: 0.0),
    "unvisited modes": Detector(candidates, "unvisited_modes", lambda *_: 0.0),
    "unresolved error": Detector(
        approximation.Approximation, "unresolved", lambda *_, **__: 0.0, lambda x: x > 0.01
    ),
    "joint check": Detector(approximation, "weighed_error", lambda *_: 0.0, lambda x: x > 0.01),
    "latent modes": Detector(nesting, "latent_modes", lambda *_: [], bool),
    "switched labels": Detector(restarts, "switched_labels", lambda *_: [], bool),
    "shallow arms": Detector(placement, "shallow_arms", lambda *_: [], bool),
    "power tails": Detector(nested, "_needs_power_tails", lambda *_: False),
    "recentring": Detector(
        series,
        "_recentred",
        lambda _, __, found: found,
        lambda found: found.latest_shift is not found.shift,
    ),
    "explored design": Detector(placement, "_explore", lambda design, *_: design, bool),
}


@contextlib.contextmanager
def only(*names: str) -> Iterator[None]:
    with mock.patch.object(table, "METHODS", tuple(m for m in table.METHODS if m.name in names)):
        yield


@contextlib.contextmanager
def without(name: str) -> Iterator[None]:
    if detector := DETECTORS.get(name):
        with mock.patch.object(detector.owner, detector.name, detector.idle):
            yield
    else:
        with only(*(METHODS.keys() - {name})):
            yield


@contextlib.contextmanager
def watching() -> Iterator[set[str]]:
    """Collects the detectors that find something, and the methods that give an answer. To switch
    off any other part could only save time."""
    acted: set[str] = set()

    def watch(name: str, detector: Detector) -> Any:
        original = getattr(detector.owner, detector.name)

        def watched(*arguments: Any, **keywords: Any) -> Any:
            if detector.has_acted(found := original(*arguments, **keywords)):
                acted.add(name)
            return found

        return mock.patch.object(detector.owner, detector.name, watched)

    def offer(
        own: Any, name: str, *others: Any, original: Any = candidates.Candidates.offer
    ) -> None:
        acted.update({name} - {*ALWAYS_ON})
        original(own, name, *others)

    with contextlib.ExitStack() as stack:
        for name, detector in DETECTORS.items():
            stack.enter_context(watch(name, detector))
        stack.enter_context(mock.patch.object(candidates.Candidates, "offer", offer))
        yield acted
