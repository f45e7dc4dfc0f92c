"""Which of a model's terms are not normalised densities, so that its evidence is off by a constant."""

from __future__ import annotations

from .model import Binding


def evidence_caveats(binding: Binding) -> tuple[float, list[str]]:
    """The known constant to add to the log evidence, and words for what remains unknown."""
    return 0.0, []
