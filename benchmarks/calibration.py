"""Does an answer warn when it is wrong, and only then?

A seed generates models from the grammar in ``generated/recipes.py``, with truth by quadrature and
conjugacy. Each is fitted with the defaults, and every other one is asked a question (all are, with
--only). The error of a fit is the worst CDF gap of its draws, over parameters and derived
quantities. With --switch-off, each method and detector that acted in a fit is switched off in
turn. Rows are written as they come.
"""

from __future__ import annotations

import json
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.report import (
    WITHOUT,
    Row,
    environment,
    make_parser,
    new_figure,
    number,
    print_table,
)

WRONG, SOUND = 0.045, 0.015
RELATIVE_WRONG, RELATIVE_SOUND = 0.25, 0.08  # For tail areas and the evidence.
RELATIVE_TASKS = ("tail area", "evidence")
# A truth is unsettled if a coarser grid moves it by more than this share of a wrong answer.
UNSETTLED = 0.4
FAILURES = {"refusal": "Refused", "over_cap": "Over the cap", "crash": "Crashed"}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000, help="the first so many models")
    parser.add_argument("--only", nargs="+", help="indices, or kinds such as 'several modes'")
    parser.add_argument("--method", default="auto", help="of the fit; only auto asks questions")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--cap", type=float, default=40, help="CPU seconds a task")
    parser.add_argument(
        "--switch-off", action="store_true", help="fit again without each part that acted"
    )
    parser.add_argument("--resume", action="store_true", help="keep the models already written")
    args = parser.parse_args()

    # Imported here, so that --help is quick, and before any worker is forked.
    from benchmarks.generated.recipes import KINDS, kind_of
    from benchmarks.generated.scoring import assess
    from benchmarks.generated.workers import run_all

    indices, stem = list(range(args.count)), f"calibration-{args.method}-{args.seed}"
    if args.only:
        if unknown := [x for x in args.only if not x.isdigit() and x not in KINDS]:
            parser.error(f"{unknown} are not indices or kinds; the kinds are {list(KINDS)}")
        chosen = {k for k in indices if kind_of(args.seed, k) in args.only}
        indices, stem = sorted(chosen | {int(x) for x in args.only if x.isdigit()}), stem + "-only"
    path = args.out / f"{stem}.jsonl"
    args.out.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".environment.json").write_text(json.dumps(environment(), indent=1))
    lines = path.read_text().splitlines() if args.resume and path.exists() else []
    rows = [json.loads(line) for line in lines]
    done = {row["index"] for row in rows}

    def work(index: int, report: Callable[[Row], None]) -> None:
        ask = args.method == "auto" and bool(args.only or index % 2)
        assess(args.seed, index, args.method, report, ask=ask, switch_off=args.switch_off)

    with path.open("a" if args.resume else "w") as file:
        for row in run_all(work, [k for k in indices if k not in done], args.workers, args.cap):
            rows.append(row | {"kind": kind_of(args.seed, row["index"])})
            print(json.dumps(rows[-1]), file=file, flush=True)
            print(row["index"], row["task"], number(row.get("error")), file=sys.stderr, flush=True)
    rows = sorted((row for row in rows if row["index"] in indices), key=lambda row: row["index"])
    print_tables([row for row in rows if not row["task"].startswith(WITHOUT)])
    _print_switches(rows)
    _plot([row for row in rows if row["task"] == "fit"], path.with_suffix(".png"))


def _limits(row: Row) -> tuple[float, float]:
    return (RELATIVE_WRONG, RELATIVE_SOUND) if row["task"] in RELATIVE_TASKS else (WRONG, SOUND)


def is_settled(row: Row) -> bool:
    return "error" in row and row["doubt"] <= UNSETTLED * _limits(row)[0]


def is_wrong(row: Row) -> bool:
    """An unsettled truth still convicts an answer that is far beyond its doubt."""
    margin = 0 if is_settled(row) else 2 * row.get("doubt", 0)
    return "error" in row and row["error"] - margin > _limits(row)[0]


def is_sound(row: Row) -> bool:
    return is_settled(row) and row["error"] < _limits(row)[1]


def _share(hits: list[bool]) -> str:
    return f"{sum(hits)} of {len(hits)} ({sum(hits) / len(hits):.1%})" if hits else "-"


def _rates(rows: list[Row]) -> list[object]:
    seconds = sum(row["seconds"] + row.get("truth_seconds", 0) for row in rows)
    return [
        _share(["error" in row and not row["warning"] for row in rows]),
        _share([not row["warning"] for row in rows if is_wrong(row)]),
        _share([bool(row["warning"]) for row in rows if is_sound(row)]),
        _share([row.get("by_chains", False) for row in rows if row["task"] == "fit"]),
        *(sum(key in row for row in rows) for key in FAILURES),
        sum("error" in row and not is_settled(row) for row in rows),
        number(seconds / len(rows), ".2f"),
    ]


def print_tables(rows: list[Row]) -> None:
    header = [
        *("Answered without a warning", "Silent, of the wrong", "Warned, of the sound"),
        *("By chains", *FAILURES.values(), "Truth unsettled", "CPU seconds each"),
    ]
    print(
        f"Wrong is an error above {WRONG}, and sound one below {SOUND}. For a tail area or an "
        f"evidence they are {RELATIVE_WRONG:.0%} and {RELATIVE_SOUND:.0%}."
    )
    for key, chosen in (("task", rows), ("kind", [row for row in rows if row["task"] == "fit"])):
        values = sorted({row[key] for row in chosen})
        lines = [[value, *_rates([r for r in chosen if r[key] == value])] for value in values]
        print_table("Answers" if key == "task" else "Fits", [key.title(), *header], lines)

    offences: dict[str, Callable[[Row], bool]] = {
        "Wrong without a warning": lambda row: is_wrong(row) and not row["warning"],
        "False alarms": lambda row: is_sound(row) and bool(row["warning"]),
        "Truths that a coarser grid moves": lambda row: "error" in row and not is_settled(row),
    }
    for title, offends in offences.items():
        lines = [
            [
                *(row["index"], row["task"], row["model"], row["about"]),
                *(number(row["error"]), number(row["doubt"]), row["warning"][:120]),
            ]
            for row in filter(offends, rows)
        ]
        print_table(title, ["Index", "Task", "Model", "In", "Error", "Doubt", "Warning"], lines)
    for key, title in FAILURES.items():
        lines = [[r["index"], r["task"], r.get("model", ""), r[key]] for r in rows if key in r]
        print_table(title, ["Index", "Task", "Model", "Message"], lines)


def _print_switches(rows: list[Row]) -> None:
    """A part saves a fit that is right and silent with it, and not without it."""
    fits, lines = {row["index"]: row for row in rows if row["task"] == "fit"}, []

    def is_good(row: Row) -> bool:
        return "error" in row and not (row["warning"] or is_wrong(row))

    for task in sorted({row["task"] for row in rows if row["task"].startswith(WITHOUT)}):
        pairs = [(fits[row["index"]], row) for row in rows if row["task"] == task]
        silent = [
            b["index"]
            for a, b in pairs
            if is_wrong(b) and not b["warning"] and (is_good(a) or a["warning"])
        ]
        lost = [
            b["index"]
            for a, b in pairs
            if is_good(a) and not is_good(b) and b["index"] not in silent
        ]
        harmed = [b["index"] for a, b in pairs if is_good(b) and not is_good(a)]
        errors, seconds = (
            " and ".join(
                number(statistics.mean(pair[k].get(key, 1) for pair in pairs), spec) for k in (0, 1)
            )
            for key, spec in (("error", ".4f"), ("seconds", ".1f"))
        )
        lines.append(
            [task.removeprefix(WITHOUT), len(pairs), silent, lost, harmed, errors, seconds]
        )
    header = ["Part", "Acted in", "Saves from a silent error", "Saves from a warning or refusal"]
    header += ["Better without", "Mean error with and without", "Mean seconds"]
    print_table("Parts switched off", header, lines)


def _plot(fits: list[Row], path: Path) -> None:
    figure, floor = new_figure(5, 4), 1e-3
    axes = figure.subplots()
    fits = [row for row in fits if is_settled(row) and row["estimated_error"] is not None]
    for warned, marker, label in ((False, "o", "silent"), (True, "x", "warned")):
        x, y = (
            [min(max(row[key], floor), 1) for row in fits if bool(row["warning"]) == warned]
            for key in ("error", "estimated_error")
        )
        axes.scatter(x, y, s=14, marker=marker, alpha=0.7, label=label)
    axes.plot([floor, 1], [floor, 1], color="grey", linewidth=0.8)
    for limit in (SOUND, WRONG):
        axes.axvline(limit, color="grey", linewidth=0.8, linestyle=":")
    axes.set(xscale="log", yscale="log", xlabel="True CDF error", ylabel="Estimated CDF error")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    main()
