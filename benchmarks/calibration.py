"""Does a fit warn when it is wrong, and only then?

Generated models with truth by quadrature are fitted with the defaults, and with two methods that
do not repair, so that there are enough wrong fits to count. The true error of a fit is the worst
CDF gap of its draws.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from benchmarks import fields, recipes
from benchmarks.accuracy import Reference, worst_cdf_error
from benchmarks.methods import run_pml
from benchmarks.report import Row, describe, make_parser, new_figure, number, print_table, save_rows

PROBLEMS = recipes.PROBLEMS | {field.name: field for field in fields.FIELDS}
METHODS = ("auto", "normal", "rstar")
WRONG, SOUND = 0.045, 0.015
MAX_DRIFT = 0.004  # a truth that moves more than this with its grid is named in the report


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--models", nargs="+", default=["*"], help="names or patterns: 'funnel*'")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--list", action="store_true", help="print the models' names and stop")
    args = parser.parse_args()
    for pattern in args.models:
        if not any(fnmatchcase(name, pattern) for name in PROBLEMS):
            parser.error(f"no model matches {pattern!r}; see --list")
    names = [name for name in PROBLEMS if any(fnmatchcase(name, p) for p in args.models)]
    if args.list:
        print("\n".join(names))
        return

    rows: list[Row] = []
    for count, name in enumerate(names, 1):
        print(f"{count}/{len(names)} {name}", file=sys.stderr, flush=True)
        problem = PROBLEMS[name]
        model, (truth, drift) = problem.build(), problem.truth()
        about = {"model": name, "kind": problem.kind, "truth_drift": drift}
        rows += [about | {"method": m} | _assess(model, m, truth) for m in args.methods]
        save_rows(args.out / "calibration.json", rows)
    _print_tables(rows)
    _plot(rows, args.out / "calibration.png")


def _assess(model: Any, method: str, truth: Reference) -> Row:
    import pymc_laplace as pml

    try:
        idata, row = run_pml(model, method=method)
    except pml.LaplaceError as error:
        return {"refusal": describe(error)}
    except Exception as error:  # a bug, which should not cost the other models' results
        return {"crash": describe(error)}
    row["error"], row["error_at"] = worst_cdf_error(idata, truth)
    return row


def _print_tables(rows: list[Row]) -> None:
    header = [
        *("Fits", "Refused", "Crashed", f"Warned, of error > {WRONG}"),
        *(f"Warned, of error < {SOUND}", "Warned, of the rest"),
    ]
    for key in ("method", "kind"):
        values = dict.fromkeys(row[key] for row in rows)
        lines = [[value, *_rates([row for row in rows if row[key] == value])] for value in values]
        print_table(f"Warnings by {key}", [key.title(), *header], [*lines, ["all", *_rates(rows)]])

    offences: dict[str, Callable[[Row], bool]] = {
        "Wrong without a warning": lambda row: row["error"] > WRONG and not row["warned"],
        "False alarms": lambda row: row["error"] < SOUND and row["warned"],
    }
    for title, offends in offences.items():
        print_table(
            title,
            ["Model", "Method", "True error", "In", "Own estimate", "Warning"],
            (
                [
                    *(row["model"], row["method"], number(row["error"]), row["error_at"]),
                    *(number(row["estimated_error"]), " ".join(row["warning"].split())[:120]),
                ]
                for row in rows
                if "error" in row and offends(row)
            ),
        )
    for title, key in (("Refusals", "refusal"), ("Crashes", "crash")):
        lines = [[row["model"], row["method"], row[key]] for row in rows if key in row]
        print_table(title, ["Model", "Method", "Message"], lines)
    shaky = {
        r["model"]: number(r["truth_drift"]) for r in rows if not r["truth_drift"] <= MAX_DRIFT
    }
    print_table("Truths that have not converged", ["Model", "Drift"], shaky.items())


def _rates(rows: list[Row]) -> list[object]:
    """A refusal has no true error, so it is counted apart from both rates."""
    answered = [row for row in rows if "error" in row]
    bands = (
        [row["warned"] for row in answered if row["error"] > WRONG],
        [row["warned"] for row in answered if row["error"] < SOUND],
        [row["warned"] for row in answered if SOUND <= row["error"] <= WRONG],
    )
    return [
        len(rows),
        *(sum(key in row for row in rows) for key in ("refusal", "crash")),
        *(f"{sum(b)} of {len(b)} ({sum(b) / len(b):.1%})" if b else "-" for b in bands),
    ]


def _plot(rows: list[Row], path: Path) -> None:
    methods = list(dict.fromkeys(row["method"] for row in rows))
    figure = new_figure(4 * len(methods), 4)
    panels = figure.subplots(1, len(methods), squeeze=False)[0]
    floor = 3e-4
    for axes, method in zip(panels, methods, strict=True):
        fits = [r for r in rows if r["method"] == method and r.get("estimated_error") is not None]
        for warned, marker, label in ((False, "o", "silent"), (True, "x", "warned")):
            x, y = (
                [min(max(row[key], floor), 1) for row in fits if row["warned"] == warned]
                for key in ("error", "estimated_error")
            )
            axes.scatter(x, y, s=14, marker=marker, alpha=0.7, label=label)
        axes.plot([floor, 1], [floor, 1], color="grey", linewidth=0.8)
        for limit in (SOUND, WRONG):
            axes.axvline(limit, color="grey", linewidth=0.8, linestyle=":")
        axes.set(xscale="log", yscale="log", xlabel="True CDF error", title=f'method="{method}"')
    panels[0].set_ylabel("Estimated CDF error")
    panels[0].legend()
    figure.savefig(path)


if __name__ == "__main__":
    main()
