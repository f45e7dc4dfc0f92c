"""The ways in which a fit can go wrong."""

from __future__ import annotations

from .findings import Finding


class LaplaceError(RuntimeError):
    """There is no answer. The message names the variable, the likely cause and the next step."""

    __module__ = "pymc_laplace"


class ApproximationWarning(UserWarning):
    """There is an answer, but it should not be trusted."""

    __module__ = "pymc_laplace"


class NoAnswerError(LaplaceError):
    """A refusal that is not yet in words. The entrances raise a ``LaplaceError`` in its place."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.args


class NoModeError(NoAnswerError):
    """The search for a maximum failed. Another split into outer and latent variables may not."""
