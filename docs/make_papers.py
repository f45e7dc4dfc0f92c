"""Writes docs/papers.md. Run `python -m docs.make_papers` from the root of the checkout.

PML_CORPUS must name a folder that holds data/stanford_heart.json.
"""

import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml
from tests.papers import examples
from tests.papers.examples import LEVELS, thousandths


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def numbers(values, spec):
    return ["–" if np.isnan(x) else format(x, spec) for x in values]


def ask(model):
    return pml.Laplace(model, random_seed=1)


def tierney_kadane():
    names, printed = examples.HEART_NAMES, examples.HEART_PRINTED
    rows = [["printed", *printed["mean"], *printed["sd"]]]
    for label, original in (("original parameters", True), ("logarithms (PyMC's default)", False)):
        approx = ask(examples.heart(original))
        means = [approx.expectation(name) for name in names]
        sds = [np.sqrt(approx.variance(name)) for name in names]
        rows.append([label, *numbers(means + sds, ".5g")])
    marginals = [approx.marginal(name) for name in names]
    moments = [m.mean() for m in marginals] + [m.std() for m in marginals]
    rows.append(["from `marginal`", *numbers(moments, ".5g")])
    header = ["", *(f"{kind} {name}" for kind in ("mean", "sd") for name in "τλp")]
    return f"""## Tierney and Kadane (1986)

Table 1, the Stanford heart data, by `expectation` and `variance`. The paper works in the original
parameters. Its flat priors make the posterior improper: the density levels off about 26 nats below
its peak, and every figure describes the mass around the mode.

{table(header, rows)}

Misprints:

- `L = log π + 𝓛/n` should be `(log π + 𝓛)/n`.
- In (2.2) and (A.1) the root covers only `2π`. In (4.1), `n` belongs in the numerator.
- The last term of `d₁` in (A.2) is `L₃³`, not `L₃²`.
- `φ` in section 5 is a rate, not a mean.
- The integral of (4.1) is "about 1.2" only for λ. For τ and p it is 1.08 and 1.10."""


def shun_mccullagh():
    rows = []
    for size, printed in ((10, examples.TABLE_2), (20, examples.TABLE_3)):
        approx = ask(examples.crossed_effects(size))
        for sigma, simulated, epsilon, error in printed:
            pm.set_data({"sigma": sigma}, model=approx.model)
            laplace, second, best = map(approx.log_evidence, ("laplace", "shun-mccullagh", "auto"))
            found = [simulated + error, laplace, epsilon, second - laplace, simulated, best]
            rows.append([f"{size} × {size}", f"{sigma:g}", *numbers(found, ".4f")])
    header = ["Array", "σ", "Laplace, printed", '`"laplace"`', "ε₀, printed", "ε₀"]
    return f"""## Shun and McCullagh (1995)

Tables 2 and 3, by `log_evidence`. The paper's "log-likelihood" is the fully normalised log marginal
likelihood. Its Laplace column is an error, and is added here to its simulation, whose standard
error grows with σ to 0.016 in Table 2 and 0.037 in Table 3.

{table([*header, "Simulation, printed", '`"auto"`'], rows)}

Misprints: `1/2m!` in (4) and (5) means `1/(2m)!`, and `12 J₂` should have `g''²`, not `g''³`."""


def lecture_notes():
    rows = []
    for label, original, printed in (("θ", True, 0.677), ("logit θ", False, 0.582)):
        approx = ask(examples.linkage(original))
        theta = float(approx.mode["theta"])
        mode = theta if original else np.log(theta / (1 - theta))
        found = [mode, approx.log_evidence("laplace"), approx.expectation("theta")]
        rows.append([label, printed, *numbers(found, ".6f")])
    exact = [approx.log_evidence(), approx.marginal("theta").mean()]
    rows.append(['`"auto"`, `marginal`', "", "", *numbers(exact, ".6f")])
    approx = ask(examples.normal_sample())
    marginals = [approx.marginal(name, "tierney-kadane") for name in ("mu", "tau")]
    second = [
        [m.name, *numbers([m.mean(), m.std(), *m.ppf(examples.QUANTILES)], ".5f")]
        for m in marginals
    ]
    return f"""## The lecture notes, chapters 5 and 6

Example 6.1:

{table(["Coordinate", "Mode, printed", "Mode", "log Z", "Mean of θ"], rows)}

Example 6.2 prints no numbers. Both of its Laplace marginals are exact once renormalised, and not
only that of τ.

{table(["", "mean", "sd", "2.5%", "25%", "50%", "75%", "97.5%"], second)}

Misprint: (6.22) lacks the division by `q` at the joint mode. (6.23) is right."""


def hsu():
    fertility, school = ask(examples.fertility()), ask(examples.school())
    cases = {"no_corners": fertility, "all_cells": fertility, "eta_a": school, "eta_b": school}
    draws = {name: examples.exact_draws(name, 4_000_000) for name in cases}
    methods = {"tierney-kadane": "(1.10)", "hsu": "(1.9), (3.3)", "leonard-hsu-tsui": "(1.4)"}

    def error(name, method):
        try:
            marginal = cases[name].marginal(name, method)
        except pml.LaplaceError:
            return "undefined"
        return f"{examples.largest_cdf_error(marginal, draws[name]):.4f}"

    rows = [
        [f'`"{method}"`', formula, *(error(name, method) for name in cases)]
        for method, formula in (methods | {"auto": ""}).items()
    ]
    header = ["Method", "Formula", "Fertility, no corners", "Fertility, all cells", "η_a", "η_b"]
    areas = [
        ["(1.10)", 0.0054, f"{school.marginal('eta_a', 'tierney-kadane').cdf(0):.6f}"],
        ["Simulation; here `cdf`", 0.0053, f"{school.cdf('eta_a', 0):.6f}"],
    ]
    return f"""## Hsu (1995)

The largest CDF errors against four million exact draws.

{table(header, rows)}

`P(η_a < 0)` in the school example is 0.005145 by Fourier inversion.

{table(["By", "Printed", "Reproduced"], areas)}

Misprints and slips:

- The contrast is `η_a = θ₁ - (θ₂ + θ₃ + θ₄ + θ₅)/4`.
- A plain sum with step 0.01 that includes zero gives the printed 0.0054; the integral does not.
- At η_b = 0.386 it is (1.9) that fails. (1.4) holds from 0.040 to 0.501.
- The smallest ρ in (3.3) has a closed form, and is about 17 rather than 80.
- For a quadratic function, (1.4) and (1.9) are the same wherever both exist."""


def garcia_rasines():
    approx, at = ask(examples.inverse_gaussian()), [0.5, 1, 3, 5]
    first = [["exact", "0.117514", "0.341485", "0.885579", "0.985664"]]
    for method in ("rstar", "lugannani-rice", "refined", "auto"):
        first.append([f'`"{method}"`', *numbers(approx.cdf("lam", at, method, "mle"), ".6f")])

    def pair(key, method, printed, found):
        return [
            [*key, f'`"{method}"`', "printed", *numbers(thousandths(printed), ".3f")],
            ["", "", "", "reproduced", *numbers(found, ".3f")],
        ]

    variances, circles = [], []
    for key in examples.TABLE_3_1:
        model, law = examples.common_variance(*key)
        approx = ask(model)
        for method, printed in (("rstar", examples.TABLE_3_1), ("refined", examples.TABLE_3_3)):
            found = approx.cdf("variance", law.ppf(LEVELS), method, "mle")
            variances += pair(key, method, printed[key], found)
    for key, printed in examples.TABLES_3_2_AND_3_4.items():
        model, quantiles = examples.circle(*key)
        approx = ask(model)
        for method, row in zip(examples.CIRCLE_METHODS, printed, strict=True):
            circles += pair(key, method, row, approx.cdf("psi", quantiles, method, "mle"))
    header = ["p", "n", "Method", "", *(f"{level:g}" for level in LEVELS)]
    return f"""## García Rasines (2017)

All by `cdf(..., center="mle")`.

### Examples 2.2.1 and 2.3.1: the inverse Gaussian

The thesis's density should have `(y - μ)²` in the exponent.

{table(["P(λ ≤ ·)", *at], first)}

### Tables 3.1 and 3.3: a common variance

The columns are the true probabilities. The printed refined rows rest on two errors that cancel: the
prior ratio is upside down, and `(p/2 - 2) log σ²` stands for `(p/2) log σ²`. This package folds the
prior into the marginal density, which needs neither.

{table(header, variances)}

### Tables 3.2 and 3.4: the length of a normal mean

The thesis used quantiles from MCMC and these use exact ones, which explains gaps of up to 0.003.
The dashes are real: the Laplace marginal turns up again near zero. The printed row labels are
garbled, and should read n = 15, 20, 25 for p = 5 and n = 25, 30, 35 for p = 10.

{table(header, circles)}"""


INTRODUCTION = """# The papers' numbers, reproduced

Each reproduced figure comes from `pml.Laplace` on a PyMC model in `tests/papers/examples.py`.
Laplace approximations depend on the coordinates, so a model has `default_transform=None` where its
paper works in the original parameters. Many entries show where a formula fails, and the package
warns at those.

`PML_CORPUS=<folder> python -m docs.make_papers` writes this page. The folder must hold
`data/stanford_heart.json`."""

if __name__ == "__main__":
    if examples.heart_file() is None:
        raise SystemExit("Set PML_CORPUS to a folder that holds data/stanford_heart.json.")
    warnings.simplefilter("ignore", pml.ApproximationWarning)
    parts = (tierney_kadane, shun_mccullagh, lecture_notes, hsu, garcia_rasines)
    page = "\n\n".join([INTRODUCTION, *(part() for part in parts)])
    Path(__file__).with_name("papers.md").write_text(page + "\n", encoding="utf-8")
