"""``Laplace``: asking more of a model than one fit."""

from .laplace import Laplace

__all__ = ["Laplace"]
