"""Draws the README's picture: the demo's marginals against NUTS, and the Gaussian at the mode."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    with runpy.run_path(str(ROOT / "examples" / "bioassay.py"))["build_model"]():
        idata = pml.fit(random_seed=1)
        nuts = pm.sample(5000, chains=4, cores=1, random_seed=1, progressbar=False)
        with warnings.catch_warnings(action="ignore", category=pml.ApproximationWarning):
            gaussian = pml.fit(method="normal", random_seed=1)
    print(pml.compare(idata, nuts), pml.compare(gaussian, nuts), sep="\n\n")

    figure = pml.plot_marginals(idata, reference=nuts)
    figure.set_figwidth(8.5)
    for heading in list(figure.texts):
        heading.remove()
    for axes in figure.axes:
        x = np.linspace(*axes.get_xlim(), 200)
        axes.plot(x, pml.marginal(gaussian, axes.get_title()).pdf(x), "--", color="0.3", lw=1)
    shown = figure.axes[-1]
    labels = ["pml.fit()", "NUTS", "first-order Laplace"]
    handles = [shown.lines[0], shown.patches[0], shown.lines[1]]
    shown.legend(handles, labels, frameon=False, fontsize=8.5, loc="upper right")
    figure.savefig(ROOT / "docs" / "images" / "bioassay.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
