"""Turns findings into sentences, warnings and errors."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Iterator

from .._core.problem.errors import ApproximationWarning, LaplaceError, NoAnswerError
from .._core.problem.findings import Finding
from .._core.problem.text import listing
from . import discrete, fits, models, modes, questions, validation

TEMPLATES = (
    fits.TEMPLATES
    | questions.TEMPLATES
    | models.TEMPLATES
    | discrete.TEMPLATES
    | modes.TEMPLATES
    | validation.TEMPLATES
)


def sentence(finding: Finding) -> str:
    """Labels and facts are only ever substituted, so braces in a user's names stay as they are."""
    template = TEMPLATES[finding.kind]
    text = template if isinstance(template, str) else template(finding)
    causes = " ".join(map(sentence, finding.causes))
    return text.format(names=listing(finding.labels), causes=causes, **finding.facts)


def sentences(findings: Iterable[Finding]) -> list[str]:
    """In order, and each only once."""
    return list(dict.fromkeys(map(sentence, findings)))


def warn_if_unreliable(reasons: list[str], stacklevel: int) -> None:
    if reasons:
        warnings.warn(" ".join(reasons), ApproximationWarning, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def worded_refusals() -> Iterator[None]:
    try:
        yield
    except NoAnswerError as refusal:
        error = LaplaceError(" ".join(sentences(refusal.findings)))
        raise error.with_traceback(refusal.__traceback__) from None
