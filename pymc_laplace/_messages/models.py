"""Words for what is found by reading a model. The templates are as in ``fits``."""

from __future__ import annotations

from enum import Enum

from .._core.problem.model_kinds import ModelKind
from .fits import Template

TEMPLATES: dict[Enum, Template] = {
    ModelKind.FLAT_PRIOR: (
        "The prior of {names} is flat, so it is improper and the evidence holds an arbitrary "
        "constant."
    ),
    ModelKind.UNNORMALISED_DENSITY: (
        "PyMC's density of {names} leaves out its normalising constant."
    ),
    ModelKind.POTENTIAL: (
        "The Potential {names} counts as written, so the evidence is right only if it is "
        "normalised."
    ),
    ModelKind.RESTRICTED_SUPPORT: (
        "The transform of {names} restricts its support, which leaves its prior an unknown mass."
    ),
}
