"""Models that no plain Laplace approximation answers, against long NUTS runs.

It needs nutpie, whose draws are kept in the results folder and made only once. With --reported, it
also fits a file of cases that have ``build``, ``expect`` and ``truth`` (a mean and sd by label).
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks import accuracy
from benchmarks.cases import _load
from benchmarks.methods import finish_imports, run_nutpie, run_pml
from benchmarks.process import Limits, add_limit_options, run_isolated
from benchmarks.report import Row, describe, make_parser, number, print_table, save_rows

REFERENCE_RUN = {"chains": 4, "draws": 5000, "target_accept": 0.95}
CHAINS_ROUTE = 10
SAMPLE_WORKER = "benchmarks.sample_worker"


def horseshoe() -> Any:
    """A regularised horseshoe on 100 predictors, of which five matter."""
    rng = np.random.RandomState(1)
    x = rng.normal(size=(150, 100))
    y = x[:, :5] @ [3, -2, 1.5, 1, 0.5] + rng.normal(size=150)
    with pm.Model() as model:
        scale = pm.HalfCauchy("overall", 0.05) * pm.HalfCauchy("local", 1, shape=100)
        slab = pm.InverseGamma("slab", 2, 8)
        beta = pm.Normal("z", shape=100) * scale * pt.sqrt(slab / (slab + scale**2))
        mean = pm.Normal("level", 0, 5) + x @ pm.Deterministic("beta", beta)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


def laplace_effects() -> Any:
    """Eighty groups of five, with a kink in each effect's prior."""
    rng, group = np.random.RandomState(2), np.repeat(np.arange(80), 5)
    y = 1 + rng.laplace(0, 0.7, 80)[group] + rng.normal(size=400)
    with pm.Model() as model:
        effect = pm.Laplace("effect", 0, pm.HalfNormal("scale", 1), shape=80)
        pm.Normal("y", pm.Normal("mu", 0, 5) + effect[group], pm.HalfNormal("sigma", 2), observed=y)
    return model


def student_walk() -> Any:
    """Five hundred steps with three degrees of freedom."""
    rng = np.random.RandomState(3)
    y = np.cumsum(0.2 * rng.standard_t(3, 500)) + 0.4 * rng.normal(size=500)
    with pm.Model() as model:
        step = pm.StudentT.dist(nu=3, sigma=pm.HalfNormal("step", 0.5))
        x = pm.RandomWalk("x", innovation_dist=step, init_dist=pm.Normal.dist(0, 5), shape=500)
        pm.Normal("y", x, pm.HalfNormal("sigma", 1), observed=y)
    return model


def item_response() -> Any:
    """Two parameters for each of 15 items, answered by 200 people."""
    rng = np.random.RandomState(4)
    logit = np.exp(0.3 * rng.normal(size=15)) * (rng.normal(size=(200, 1)) - rng.normal(size=15))
    y = rng.rand(200, 15) < special.expit(logit)
    with pm.Model() as model:
        slope = pm.LogNormal("slope", 0, 0.5, shape=15)
        difficulty = pm.Normal("difficulty", 0, pm.HalfNormal("spread", 2), shape=15)
        ability = pm.Normal("ability", shape=200)
        pm.Bernoulli("y", logit_p=slope * (ability[:, None] - difficulty), observed=y)
    return model


MODELS = (horseshoe, laplace_effects, student_walk, item_response)


def _reference(build: Any, folder: Path) -> Row:
    path = folder / f"hard-reference-{build.__name__}.json"
    if not path.exists():
        import arviz as az

        model = build()
        idata, row = run_nutpie(model, **REFERENCE_RUN)
        names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        sizes = az.ess(idata, var_names=names)
        row["least_ess"] = min(float(sizes[name].min()) for name in names)
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(accuracy.sampled_reference(idata, names) | {"run": row}))
    return dict(json.loads(path.read_text()))


def _fitted(name: str, model: Any) -> tuple[Any, Row]:
    import pymc_laplace as pml

    try:
        idata, row = run_pml(model)
    except pml.LaplaceError as error:
        return None, {"case": name, "failure": describe(error)}
    routes = (v.sel(diagnostic_name="route") for v in idata.diagnostics.data_vars.values())
    return idata, {"case": name, "chains": any((r == CHAINS_ROUTE).any() for r in routes), **row}


def against_nuts(build: Any, folder: Path) -> Row:
    reference = _reference(build, folder)
    idata, row = _fitted(build.__name__, build())
    if idata is not None:
        error, run = accuracy.worst_cdf_error(idata, reference)[0], reference["run"]
        row["error"] = (
            f"CDF {error:.3f}; ESS {run['least_ess']:.0f}, {run['divergences']} divergent"
        )
    return row


def against_moments(name: str, case: Any) -> Row:
    idata, row = _fitted(name, case.build())
    if idata is not None:
        gaps = []
        for label, (mean, sd) in case.truth.items():
            variable, _, index = label.partition("[")
            position = [int(k) for k in index.rstrip("]").split(",") if k]
            draws = idata.posterior[variable].values[(..., *position)]
            gaps.append([abs(draws.mean() - mean) / sd, abs(draws.std() / sd - 1)])
        row["error"] = "mean {:.3f} sd; sd {:.1%}".format(*np.max(gaps, axis=0))
    return row


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--reported", type=Path, help="a Python file with CASES")
    parser.add_argument("--sampled", nargs="+", default=[], help="of those, to time pm.sample on")
    add_limit_options(parser)
    options = parser.parse_args()
    finish_imports()
    rows = [against_nuts(build, options.out) for build in MODELS]
    if options.reported:
        rows += [against_moments(*item) for item in _load(options.reported).CASES.items()]
    for row in (row for row in rows if row["case"] in options.sampled):
        job = {"name": row["case"], "file": str(options.reported.resolve())}
        peer = run_isolated(SAMPLE_WORKER, job, Limits(options.time_limit, options.memory_cap))
        row["pm_sample"] = peer.get("failure") or f"{peer['seconds']:.0f}"
    save_rows(options.out / "hard.json", rows)
    lines = (
        [
            row["case"],
            number(row.get("seconds"), ".1f"),
            "chains" if row.get("chains") else "Laplace",
            number(row.get("estimated_error")),
            row.get("error", "-"),
            row.get("failure") or row["warning"][:80] or "-",
            row.get("pm_sample", "-"),
        ]
        for row in rows
    )
    header = ["Case", "s", "By", "cdf_error", "Measured", "Warning", "pm.sample, s"]
    print_table("Hard models", header, lines)


if __name__ == "__main__":
    main()
