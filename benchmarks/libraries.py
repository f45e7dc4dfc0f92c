"""Runs pymc-marketing and CausalPy through ``instead_of_sample``, and again with NUTS.

    make libraries

Each analysis goes as far as the library's own summaries and plots, which are saved in ``--out``.
It fails if a fit is "ok" and further from NUTS than the tolerance and NUTS's own noise allow.
"""

import argparse
import contextlib
import sys
import time
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

import pymc_laplace as pml


def sales(weeks=104):
    """Two channels whose effect carries over and saturates, and a trend."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": pd.date_range("2022-01-03", periods=weeks, freq="W-MON")})
    data["trend"] = np.linspace(0, 1, weeks)
    y = 4 + data["trend"] + rng.normal(0, 0.25, weeks)
    for name, decay, rate, size in (("tv", 0.5, 3, 3), ("search", 0.2, 4, 2)):
        data[name] = rng.uniform(0, 1, weeks) * (rng.random(weeks) < 0.6)
        lags = decay ** np.arange(4)
        y += size * np.tanh(rate * np.convolve(data[name], lags / lags.sum())[:weeks] / 2)
    return data, y.rename("y")


def media_mix(sampler):
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    data, y = sales()
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "search"],
        control_columns=["trend"],
        adstock=GeometricAdstock(l_max=4),
        saturation=LogisticSaturation(),
    )
    mmm.build_model(data, y)
    mmm.add_original_scale_contribution_variable(["channel_contribution"])
    mmm.fit(data, y, **sampler)
    mmm.sample_posterior_predictive(data, random_seed=1, progressbar=False)
    print(mmm.summary.total_contribution())
    mmm.plot.posterior_predictive()
    mmm.plot.contributions_over_time(var=["channel_contribution_original_scale"])
    return mmm.idata, [variable.name for variable in mmm.model.free_RVs]


def difference_in_differences(sampler):
    import causalpy as cp

    result = cp.DifferenceInDifferences(
        cp.load_data("did"),
        formula="y ~ 1 + group*post_treatment",
        time_variable_name="t",
        group_variable_name="group",
        model=cp.pymc_models.LinearRegression(sample_kwargs=sampler),
    )
    result.summary()
    result.plot()
    return result.idata, [variable.name for variable in result.model.free_RVs]


def synthetic_control(sampler):
    import causalpy as cp

    result = cp.SyntheticControl(
        cp.load_data("sc"),
        70,
        control_units=list("abcdefg"),
        treated_units=["actual"],
        model=cp.pymc_models.WeightedSumFitter(sample_kwargs=sampler),
    )
    result.summary()
    result.plot()
    return result.idata, [variable.name for variable in result.model.free_RVs]


ANALYSES = {f.__name__: f for f in (media_mix, difference_in_differences, synthetic_control)}


def compared(name, draws, out):
    """Whether the fit agrees with NUTS, or says that it is unreliable."""
    from matplotlib import pyplot

    sampler = {"draws": draws, "tune": draws, "chains": 4, "cores": 1, "target_accept": 0.9}
    results = {}
    for label, block in (("laplace", pml.instead_of_sample), ("nuts", contextlib.nullcontext)):
        with block():
            started = time.process_time()
            results[label], names = ANALYSES[name](
                sampler | {"random_seed": 1, "progressbar": False}
            )
        sampling = results[label]["posterior"].attrs["sampling_time"]
        whole = time.process_time() - started
        print(f"== {name}, {label}: {sampling:.1f} s sampling; {whole:.1f} s of CPU in all")
        for k in pyplot.get_fignums():
            pyplot.figure(k).savefig(out / f"{name}-{label}-{k}.png")
        pyplot.close("all")
    gaps = pml.compare(results["laplace"], results["nuts"], names)
    print(gaps.round(3), flush=True)
    agrees = (gaps["cdf_gap"] <= gaps.attrs["tolerance"] + gaps["reference_noise"]).all()
    return agrees or gaps.attrs["verdict"] != "ok"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ANALYSES, default=list(ANALYSES))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("build/libraries"))
    arguments = parser.parse_args()
    matplotlib.use("agg")
    arguments.out.mkdir(parents=True, exist_ok=True)
    wrong = [name for name in arguments.only if not compared(name, arguments.draws, arguments.out)]
    sys.exit(f"Further from NUTS than allowed: {', '.join(wrong)}" if wrong else 0)


if __name__ == "__main__":
    main()
