"""Draws the pictures of docs/cross-validation.md, from the first example on that page."""

import re
from pathlib import Path

import pymc_laplace as pml

DOCS = Path(__file__).resolve().parent.parent / "docs"


def main() -> None:
    page, names = (DOCS / "cross-validation.md").read_text(encoding="utf-8"), {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names)
    scores = names["scores"]
    pml.plot_loo(scores["pooled"]).savefig(DOCS / "images" / "loo-calibration.png", dpi=110)
    pml.plot_loo(scores).savefig(DOCS / "images" / "loo-differences.png", dpi=110)


if __name__ == "__main__":
    main()
