"""The two ways in which a fit can go wrong."""


class LaplaceError(RuntimeError):
    """There is no answer. The message names the variable, the likely cause and the next step."""

    __module__ = "pymc_laplace"


class ApproximationWarning(UserWarning):
    """There is an answer, but it should not be trusted."""

    __module__ = "pymc_laplace"


class NoModeError(LaplaceError):
    """The search for a maximum failed. Another split into outer and latent variables may not."""
