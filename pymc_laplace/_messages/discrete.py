"""Words for what is found about discrete variables. The templates are as in ``fits``."""

from __future__ import annotations

from enum import Enum

from .._core.problem.findings import DiscreteKind
from .fits import Template

TEMPLATES: dict[Enum, Template] = {
    DiscreteKind.MOVING_BOUNDS: (
        "{names} is discrete, and other variables move its bounds in a way that cannot be summed "
        "over. Give it fixed bounds, make it continuous, or use `pm.sample`."
    ),
    DiscreteKind.COUPLED: (
        "The discrete variable {names} cannot be summed out: {count:,} of its elements depend on "
        "one another through {terms}. Elements must be few, independent given the other variables, "
        "or coupled along a chain with few states at each step. Give it a continuous prior (for a "
        "field of labels, a Gaussian field behind independent labels), or use `pm.sample`."
    ),
    DiscreteKind.TOO_MANY_STATES: (
        "The discrete variable {names} has too many states to be summed out: {states:,} states, "
        "each with {size:,} terms of the log-density. The limits are {most_states:,} states and "
        "{most_terms:,} terms in all. Narrow its prior (`pm.Truncated` bounds a count), make it "
        "continuous, or use `pm.sample`."
    ),
    DiscreteKind.CHANGES_SHAPE: (
        "The discrete variable {names} cannot be summed out, because the shape of an array "
        "depends on the model's variables, as in `x[:k]`. Keep the shape fixed, with "
        "`pm.math.switch(index < k, a, b)`, or use `pm.sample`."
    ),
    DiscreteKind.UNDEFINED_STATE: (
        "Some value of the discrete variable {names} puts an index out of range. Narrow its prior "
        "to the values that the model can use."
    ),
    DiscreteKind.SUM_NOT_CONFIRMED: (
        "The sum over the discrete variable {names} does not reproduce the model's own "
        "log-density, so its elements may not be independent. Marginalise it by hand, or use "
        "`pm.sample`."
    ),
    DiscreteKind.CANNOT_DRAW: (
        "Nothing observed depends on {names}, so it is drawn from its own distribution, but that "
        "failed ({error}). Check its parameters, or leave it out of the model."
    ),
    DiscreteKind.MASS_LEFT_OUT: (
        "The sum over {names}, which has no bound, stopped where its terms still matter. Bound it "
        "with `pm.Truncated`."
    ),
    DiscreteKind.INTEGRATED_OUT: (
        "{names} was integrated out in closed form, which does not serve here. Name it in `latent` "
        "to have it fitted with the rest."
    ),
    DiscreteKind.NO_POSSIBLE_VALUE: (
        "At some draws of the continuous variables, no value of {names} has a positive, finite "
        "probability, so its draws there mean nothing. Use `pm.sample`."
    ),
    DiscreteKind.FEW_DRAWS: (
        "{names} is described by its {count:,} draws alone, whose noise puts its `cdf_error` above "
        "the tolerance. More `draws` would lower it."
    ),
    DiscreteKind.PRIOR_INSIDE_SUM: (
        'center="mle" needs the likelihood apart from the prior, but {names} depends on a '
        'discrete variable that is summed out with the data. Use center="mode".'
    ),
    DiscreteKind.NEEDS_CONTINUOUS: (
        "{names} involves a discrete variable, so no expansion applies to it. Use the default "
        "`method` and `center` of `expectation`, `variance`, `cdf` or `sf`, or the draws of `fit`."
    ),
    DiscreteKind.NO_DENSITY: (
        "{names} takes some values with positive probability, so it has no density. Use `cdf`, or "
        "`expectation(pm.math.eq(g, value))` for the probability of one value."
    ),
    DiscreteKind.AVERAGE_ERROR: (
        "The answer for {names} is an average over draws, with an estimated error of {error:.2g} "
        "on the scale of a CDF, above the tolerance of {tolerance:g}. Check it with `pm.sample`."
    ),
    DiscreteKind.PROBABILITY_ERROR: (
        "The probability for {names}, {area:.2g}, has an estimated relative error of "
        "{relative:.0%}: it rests on few of the draws over which it is averaged. Take it as an "
        "order of magnitude at best."
    ),
    DiscreteKind.NEVER_SEEN: (
        "The probability for {names} is given as 0, but the draws show only that it is below "
        "about {bound:.1g}."
    ),
}
