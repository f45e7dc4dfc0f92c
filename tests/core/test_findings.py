"""Every finding can be put into words, and users' labels stay plain text."""

import numpy as np
import pytest

from pymc_laplace import LaplaceError
from pymc_laplace._core.modes.known import Modes
from pymc_laplace._core.modes.search import Mode
from pymc_laplace._core.problem.errors import NoAnswerError
from pymc_laplace._core.problem.findings import (
    DiscreteKind,
    Kind,
    ModelKind,
    QuestionKind,
    Severity,
    method_failure,
    note,
)
from pymc_laplace._messages.wording import TEMPLATES, sentence, worded_refusals

LABELS = ["b[{0}]", "{names}", "{", "}{{x}}"]


def question_facts(label, moment):
    numbers = dict.fromkeys(("value", "area", "bound", "error", "relative", "tolerance"), 0.5)
    settings = {"method": "hsu", "upper": True, "others": 2, "count": 3, "span": (0.0, 1.0)}
    numbers |= dict.fromkeys(
        ("digits", "states", "size", "most_states", "most_terms", "needed", "limit"), 2
    )
    settings |= {"terms": label}
    return numbers | settings | {"moment": moment, "pair": (label, label), "latent": label}


@pytest.mark.parametrize("kinds", [Kind, QuestionKind, ModelKind, DiscreteKind])
def test_every_kind_has_a_template(kinds):
    assert not set(kinds) - set(TEMPLATES)


@pytest.mark.parametrize("moment", ["mean", "covariance"])
@pytest.mark.parametrize("label", LABELS)
def test_braces_in_a_label_change_nothing_else(label, moment):
    for kind in (*QuestionKind, *ModelKind, *DiscreteKind):
        plain = sentence(note(kind, ["LABEL"], **question_facts("LABEL", moment)))
        braced = sentence(note(kind, [label], **question_facts(label, moment)))
        assert "{" not in plain
        assert braced == plain.replace("LABEL", label)


@pytest.mark.parametrize("label", LABELS)
def test_a_refusal_quotes_the_label_of_its_cause(label):
    cause = method_failure(Kind.ROUGH_MODE, [label])
    with pytest.raises(LaplaceError) as caught, worded_refusals():
        raise NoAnswerError(method_failure(QuestionKind.NO_LIKELIHOOD_MAXIMUM).because(cause))
    assert caught.type is LaplaceError
    assert f"left out: The mode lies on a kink, a boundary or a plateau in {label}," in str(
        caught.value
    )


def test_a_search_cut_short_is_reported_even_with_one_mode_left():
    severity = Severity.POSTERIOR_FAILURE
    modes = Modes([Mode(np.zeros(2), 0.0, np.eye(2), 0.0)], np.zeros((1, 1)), target=None)
    found = modes.finding("ab", Kind.SEVERAL_MODES, severity)
    assert found.severity is severity and "still finding more" in sentence(found)
