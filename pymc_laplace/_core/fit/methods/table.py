"""Every method, in order of preference."""

from __future__ import annotations

from .chains import BlockedChains, JointChains
from .folded_chains import FoldedChains
from .importance import AdaptiveImportanceSampling, QuadratureReweighting, SeriesReweighting
from .laplace import DirectLaplace, NestedLaplace, NestedQuadrature
from .method import Method
from .mixture import MixtureOfModes, MixtureOfStates, NestedMixture
from .moves import HamiltonianMoves

METHODS: tuple[type[Method], ...] = (
    MixtureOfStates,
    AdaptiveImportanceSampling,
    SeriesReweighting,
    QuadratureReweighting,
    HamiltonianMoves,
    MixtureOfModes,
    NestedMixture,
    NestedQuadrature,
    DirectLaplace,
    NestedLaplace,
    BlockedChains,
    JointChains,
    FoldedChains,
)
