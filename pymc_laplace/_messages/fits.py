"""Words for what the core finds: the variable, the likely cause, and what to do next.

In a template, ``{names}`` lists the finding's labels and ``{causes}`` words its causes. Any other
field is one of its facts.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum

from .._core.problem.findings import Finding, Kind, Severity

Template = str | Callable[[Finding], str]

# Monte Carlo noise alone can leave an error this large at the default budgets, so below it the
# advice blames the tolerance and not the posterior.
BUDGET_LIMITED_ERROR = 0.015

_LATENT_ADVICE = (
    " The latent variables may have a kink, a bound or a flat direction. Try other `latent` "
    "variables, more informative priors, or `pm.sample`."
)
_SEVERAL_MODES = (
    "The posterior has at least {count} modes, which differ in {names}; the largest holds about "
    "{share:.0%} of the mass."
)
ROUGH_MODE = (
    "The mode lies on a kink, a boundary or a plateau in {names}, where Laplace's method does not "
    "hold."
)


def _no_conditional_mode(finding: Finding) -> str:
    where = " at {at}." if finding.facts["at"] else "."
    return "The inner solve for {names} found no conditional mode" + where


def _inner_solves_failed(finding: Finding) -> str:
    extent = " It failed at {count} values of the hyperparameters, about {share:.1%} of the mass."
    advice = _LATENT_ADVICE if finding.severity > Severity.NOTE else ""
    return _no_conditional_mode(finding) + extent + advice


def _above_tolerance(finding: Finding) -> str:
    facts = finding.facts
    if facts["explained"]:
        advice = ""
    elif facts["method"] != "auto":
        advice = ' method="{method}" does not suit this posterior; try method="auto".'
    elif facts["error"] < BUDGET_LIMITED_ERROR:
        advice = " That is as far as the work budget reaches; accept a larger `tolerance`."
    elif facts["by_chains"]:
        advice = (
            " That is the Monte Carlo error of chains that mix slowly. Reparameterise, accept a "
            "larger `tolerance`, or run `pm.sample` for longer."
        )
    elif facts["nested"]:
        advice = (
            " The latent variables are far from normal given the rest, as when each has few "
            "observations. Use more informative priors on their scales, or `pm.sample`."
        )
    else:
        advice = (
            " The posterior is far from normal (a funnel, a curved ridge or very heavy tails), and "
            "no method could make up for that. Reparameterise, use more informative priors, name "
            "any random effects in `latent`, or use `pm.sample`."
        )
    return (
        "The estimated CDF error of {names} is up to {error:.2g}, above the tolerance of "
        "{tolerance:g}." + advice
    )


def _missing_moment(finding: Finding) -> str:
    missing = "an sd" if finding.facts["existing"] else "a mean or sd"
    return (
        f"The tails of {{names}} are too heavy for {missing} to exist or be computed, so that is "
        "NaN. Use quantiles."
    )


TEMPLATES: dict[Enum, Template] = {
    Kind.FLAT_DIRECTION: (
        "The posterior is flat along {names}, so it has no mode and is probably improper: the data "
        "do not identify these separately. Give them proper priors, centre the predictors, or "
        "remove one."
    ),
    Kind.NEVER_FALLS: (
        "The posterior has no mode: it never falls along {names}, so it is probably improper. This "
        "happens with flat priors and separated or uninformative data. Give these proper priors."
    ),
    Kind.KEEPS_RISING: (
        "The posterior has no mode: its density keeps rising along {names}. A scale may be "
        "collapsing to zero, or the posterior may be improper. If there are random effects, name "
        "them in `latent`; otherwise use more informative priors, or `pm.sample`."
    ),
    Kind.DERIVATIVES_NOT_FINITE: (
        "The derivatives of the log-density in {names} are not finite at the starting point. Look "
        "for a square root, power or logarithm at zero, or pass other `initvals`."
    ),
    Kind.ROUGH_MODE: ROUGH_MODE,
    Kind.METHOD_NEEDS_SMOOTH_MODE: (
        ROUGH_MODE + ' Use method="auto", which falls back on importance sampling.'
    ),
    Kind.SEVERAL_MODES: _SEVERAL_MODES,
    Kind.MODES_NOT_COVERED: (
        _SEVERAL_MODES + " If they are relabellings or sign changes of one another, add an "
        "ordering or a sign constraint; otherwise use `pm.sample_smc`."
    ),
    Kind.MISSED_SUMMIT: (
        "The density of {names} falls and then rises again, so there is another mode that the "
        "result does not cover. Use more informative priors, or `pm.sample_smc`."
    ),
    Kind.SHALLOW_TAIL: (
        "The density of {names} stops falling at about exp(-{depth:.0f}) of its peak, so the "
        "posterior may be improper or have another mode. Use more informative priors, or check "
        "with `pm.sample`."
    ),
    Kind.LEVEL_TAIL: (
        "The density of {names} stops falling at about exp(-{depth:.0f}) of its peak. The result "
        "describes the mass around the mode; with flat priors the posterior may be strictly "
        "improper."
    ),
    Kind.REMOTE_TAIL: (
        "The posterior of {names} has a remote tail that only the prior ends. The mean and sd are "
        "those of the central 99.999%; with that tail, the sd could be much larger."
    ),
    Kind.METHOD_UNDEFINED: (
        'method="{method}" is not defined for {names}: its profile could not be followed, or r* '
        "does not increase along it. The posterior is far from normal there. Use "
        'method="auto", which can correct this.'
    ),
    Kind.INNER_SOLVE_FAILED: lambda finding: _no_conditional_mode(finding) + _LATENT_ADVICE,
    Kind.INNER_SOLVES_FAILED: _inner_solves_failed,
    Kind.NO_OUTER_MODE: (
        "{causes} If the priors are proper, the latent variables may instead have several modes, "
        "as with very heavy-tailed errors. That breaks the inner Laplace step: use `pm.sample`."
    ),
    Kind.CHANGING_SPARSITY: (
        "The sparsity of the latent variables' Hessian changes from point to point, as it can with "
        "`switch`, `maximum` or `sort`. Pass `latent=[]`, or use `pm.sample`."
    ),
    Kind.OUTER_RIDGE: (
        "The joint posterior of {names} is a curved ridge or a funnel, which is too costly to "
        "explore for a model of this size. If two variances trade off, give priors to their total "
        "and its split; otherwise use `pm.sample`."
    ),
    Kind.LATENT_MODES: (
        "Given the other variables, {names} has more than one mode, and Laplace's method describes "
        "only one. Heavy tails with conflicting data, a mixture, or a sign that the data cannot "
        "tell can do this. Use `pm.sample`."
    ),
    Kind.OUTER_UNRESOLVED: (
        "The posterior of the hyperparameters ({count} in all: {names}) could not be followed "
        "closely enough: there are too many of them, or they are far from normal together. Move "
        "some to `latent`, use more informative priors, or use `pm.sample`."
    ),
    Kind.CHAINS_USED: (
        "The answer comes from {chains} Markov chains, since a Laplace approximation fell short "
        "or would have cost more. They hold at least {size:,} effective draws, and `cdf_error` "
        "counts their Monte Carlo error."
    ),
    Kind.CHAINS_NOT_MIXED: (
        "Markov chains did not mix in {names} within their budget: the posterior may have several "
        "modes, a funnel or an improper direction."
    ),
    Kind.CHAINS_DIVERGED: (
        "{share:.1%} of the Markov chains' transitions diverged, so they may have missed the neck "
        "of a funnel or the foot of a cliff."
    ),
    Kind.NO_POSSIBLE_DRAW: (
        "Every draw of the approximation lies where the density is zero or undefined. Express the "
        "model's constraints as transforms, or use `pm.sample`."
    ),
    Kind.DENSE_POSTERIOR: (
        "A dense Hessian of {dim:,} parameters takes {gigabytes:.2g} GB a point; the limit is "
        '{limit:,} parameters. Name the large variables in `latent`, or leave it at "auto", so '
        "that their sparsity is used."
    ),
    Kind.DENSE_LATENT_BLOCK: (
        "The Hessian of the {dim:,} latent coordinates, such as {names}, is dense: it has over "
        "{limit:,} entries, which is the limit. Use a sparse form of the prior (a centred random "
        "walk, or `pm.Normal` for `pm.ZeroSumNormal`), a low-rank one (`pm.gp.HSGP`), or "
        "`pm.sample`."
    ),
    Kind.TOO_MANY_OUTER: (
        "{count} coordinates are left outside `latent`, such as {names}; the limit is {limit}. Add "
        "variables to `latent`, pass `latent=[]`, or use `pm.sample`."
    ),
    Kind.NO_ANSWER_IN_TIME: (
        "There was no answer within max_seconds={seconds:g}. Allow more time, or try a smaller "
        "model or data set first."
    ),
    Kind.STOPPED_IN_TIME: (
        "The fit reached max_seconds={seconds:g}, and this is the best answer that it had by then."
    ),
    Kind.JOINT_ERROR: (
        "Each marginal passes, but the dependence between the draws is off: a prediction computed "
        "from them may have a CDF error of {error:.2g}, above the tolerance of {tolerance:g}. "
        "Reparameterise, or use `pm.sample`."
    ),
    Kind.UNCHECKED: (
        "The answer is a rough one that there was no time to check, so its error is unknown. "
        "Allow more time."
    ),
    Kind.UNDEFINED_DENSITY: (
        "The log-density was NaN at {count} of {checked} points checked. They count as impossible."
    ),
    Kind.OTHER_METHOD_FAILED: "Another method was tried and failed: {causes}",
    Kind.ABOVE_TOLERANCE: _above_tolerance,
    Kind.MISSING_MOMENT: _missing_moment,
    Kind.DRAWS_NOT_FINITE: "Some draws of {names} are not finite.",
}
