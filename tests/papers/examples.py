"""The papers' examples as PyMC models, with the numbers that the papers print.

The tests and docs/make_papers.py both read this file.
"""

import json
import os
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, special, stats

QUANTILES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])


def untransformed(original):
    return {"default_transform": None} if original else {}


def thousandths(text):
    return np.array(text.split(), float) / 1000


# Tierney and Kadane (1986)

HEART_NAMES = ("tau", "lam", "p")
HEART_PRINTED = {"mean": [1.044, 32.11, 0.4926], "sd": [0.4944, 16.09, 0.1381]}


def heart_file():
    """The Stanford heart data, or None if PML_CORPUS does not lead to them."""
    path = Path(os.environ.get("PML_CORPUS", "missing")) / "data" / "stanford_heart.json"
    return path if path.exists() else None


def heart(original):
    data = {key: np.array(x, float) for key, x in json.loads(heart_file().read_text()).items()}
    treated, time = data["transplant"], data["survtime"]
    before, after = np.where(treated, data["timetotransplant"], time), treated * time
    with pm.Model() as model:
        tau, lam, p = (
            pm.HalfFlat(name, initval=start, **untransformed(original))
            for name, start in zip(HEART_NAMES, (1.0, 20.0, 0.5), strict=True)
        )
        total = lam + before + tau * after
        log_hazard = pt.log(p / total) + treated * pt.log(tau)
        pm.Potential("likelihood", p * pt.log(lam / total) + (1 - data["state"]) * log_hazard)
    return model


# Shun and McCullagh (1995). Each row: sigma, simulation, epsilon, Laplace less simulation.

TABLE_1 = """1111011101 0010101100 0111111111 1010110111 0010111111
             1001110010 1000010011 1100011010 1010101100 1111011000"""
TABLE_2 = [
    (0.25, -70.5109, 0.0091, -0.0092),
    (0.5, -70.0090, 0.1062, -0.1024),
    (0.75, -70.7847, 0.2682, -0.2509),
    (1.0, -72.2938, 0.4184, -0.3858),
    (1.5, -75.9453, 0.6349, -0.5901),
    (2.0, -79.5089, 0.7680, -0.7320),
    (3.0, -85.6111, 0.9071, -0.8525),
    (5.0, -94.3584, 1.0054, -0.9497),
]
TABLE_3 = [
    (0.5, -244.2616, 0.2228, -0.2159),
    (0.75, -228.9482, 0.4056, -0.3896),
    (1.0, -221.7176, 0.5576, -0.5416),
    (1.5, -217.6652, 0.7960, -0.7546),
    (2.0, -218.9059, 0.9746, -0.9080),
    (3.0, -225.3109, 1.2329, -1.1210),
    (5.0, -238.6189, 1.6165, -1.3664),
]
ROW_TOTALS = [11, 7, 16, 13, 10, 17, 6, 12, 10, 10, 15, 5, 16, 10, 6, 11, 12, 16, 12, 10]
COLUMN_TOTALS = [17, 4, 18, 11, 10, 15, 13, 4, 16, 18, 9, 7, 9, 20, 11, 12, 4, 6, 20, 1]


def binary_array(size):
    """Table 1, or an array with Table 3's totals, which are all that the likelihood sees."""
    if size == 10:
        return np.array([list(row) for row in TABLE_1.split()]).astype(int)
    rows = []
    for total in ROW_TOTALS:
        owed = COLUMN_TOTALS - np.sum(rows, axis=0)
        rows.append(np.isin(np.arange(size), np.argsort(owed)[size - total :]).astype(int))
    assert np.array_equal(np.sum(rows, axis=0), COLUMN_TOTALS)
    return np.array(rows)


def crossed_effects(size):
    with pm.Model() as model:
        sigma = pm.Data("sigma", 1.0)
        rows, columns = (pm.Normal(name, 0, sigma, shape=size) for name in ("rows", "columns"))
        pm.Bernoulli("y", logit_p=1 + rows[:, None] + columns, observed=binary_array(size))
    return model


# The lecture notes

NORMAL_SAMPLE = np.array([-1.4, -1.6, -2.4, 0.7, 0.6])


def linkage(original):
    """Example 6.1."""
    with pm.Model() as model:
        theta = pm.Uniform("theta", 0, 1, **untransformed(original))
        pm.Potential("q", 3 * pt.log(theta) + 3 * pt.log1p(-theta) + 13 * pt.log(2 + theta))
    return model


def normal_sample(original=False):
    """Example 6.2."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, tau=0.5)
        tau = pm.Gamma("tau", 1, 0.1, initval=1.0, **untransformed(original))
        pm.Normal("y", mu, tau=tau, observed=NORMAL_SAMPLE)
    return model


def normal_sample_density(mu, tau):
    """Unnormalised, with every constant."""
    terms = stats.norm.logpdf(NORMAL_SAMPLE, mu[..., None], tau[..., None] ** -0.5).sum(axis=-1)
    return np.exp(terms + stats.norm.logpdf(mu, 0, 2**0.5) + stats.gamma.logpdf(tau, 1, scale=10))


# Hsu (1995)

BIRTHS = np.array([[102, 35, 68, 34], [191, 80, 215, 122], [110, 90, 168, 223]])
PUPILS = np.array([10, 7, 9, 11, 11])
SCHOOL_MEANS = np.array([1.763, 1.330, 1.179, 1.563, 1.507])
SCHOOL_VARIANCES = np.array([0.1240, 0.0335, 0.0057, 0.0448, 0.0404])


def interaction(gamma, corners):
    """The mean squared interaction of tables in the last two axes."""
    centred = gamma - gamma.mean(axis=-1, keepdims=True)
    centred = centred - centred.mean(axis=-2, keepdims=True)
    cells = np.ones(BIRTHS.shape)
    cells[::2, ::3] = corners
    return (centred**2 * cells).sum(axis=(-2, -1)) / cells.sum()


def fertility():
    with pm.Model() as model:
        gamma = pm.Flat("gamma", shape=BIRTHS.shape)
        pm.Poisson("y", pt.exp(gamma), observed=BIRTHS)
        pm.Deterministic("all_cells", interaction(gamma, corners=True))
        pm.Deterministic("no_corners", interaction(gamma, corners=False))
    return model


def school_contrasts(theta):
    centred = theta - theta.mean(axis=-1, keepdims=True)
    return theta[..., 0] - theta[..., 1:].mean(axis=-1), (centred**2).sum(axis=-1)


def school():
    """With each school's variance integrated out, its mean has a t distribution."""
    with pm.Model() as model:
        theta = pm.StudentT(
            "theta", nu=PUPILS - 1, mu=SCHOOL_MEANS, sigma=np.sqrt(SCHOOL_VARIANCES / PUPILS)
        )
        for name, eta in zip(("eta_a", "eta_b"), school_contrasts(theta), strict=True):
            pm.Deterministic(name, eta)
    return model


def exact_draws(name, count=1_000_000):
    rng = np.random.default_rng(0)
    if name in ("all_cells", "no_corners"):
        return interaction(np.log(rng.gamma(BIRTHS, size=(count, 3, 4))), name == "all_cells")
    t = rng.standard_t(PUPILS - 1, (count, 5))
    return school_contrasts(SCHOOL_MEANS + t * np.sqrt(SCHOOL_VARIANCES / PUPILS))[name == "eta_b"]


def largest_cdf_error(marginal, draws):
    levels = np.linspace(0.002, 0.998, 499)
    return np.abs(marginal.cdf(np.quantile(draws, levels)) - levels).max()


# García Rasines (2017)

TABLE_3_1 = {
    (50, 3): "17 75 141 321 585 815 934 969 995",
    (50, 10): "11 53 105 259 512 759 905 953 991",
    (50, 17): "10 51 102 254 505 754 902 951 990",
    (250, 3): "30 117 205 416 680 874 961 983 998",
    (250, 10): "12 57 112 271 525 770 911 956 992",
    (250, 17): "11 53 105 259 511 759 905 953 991",
    (500, 3): "46 159 264 492 745 910 974 990 999",
    (500, 10): "13 60 117 279 536 778 915 959 992",
    (500, 17): "11 54 107 263 516 762 907 954 991",
}
TABLE_3_3 = dict.fromkeys(TABLE_3_1, "10 50 100 250 500 750 900 950 990")
TABLE_3_3[50, 3] = "10 50 100 251 501 751 900 950 990"
CIRCLE_METHODS = ("lugannani-rice", "rstar", "refined")
TABLES_3_2_AND_3_4 = {
    (5, 15): (
        "25 44 87 229 479 737 894 947 989",
        "15 37 78 217 467 729 890 945 989",
        "nan 78 118 262 509 755 902 951 990",
    ),
    (5, 20): (
        "8 44 92 239 489 743 897 948 990",
        "7 41 88 232 482 738 894 947 989",
        "13 52 103 254 504 753 902 951 990",
    ),
    (5, 25): (
        "9 47 95 243 494 746 898 949 990",
        "8 45 92 239 489 743 896 948 990",
        "10 51 101 252 503 753 901 951 990",
    ),
    (10, 25): (
        "71 69 122 282 539 782 918 961 993",
        "13 36 76 213 462 726 888 944 989",
        "nan 144 172 318 558 786 916 959 992",
    ),
    (10, 30): (
        "15 59 114 275 530 774 913 958 992",
        "8 41 86 228 477 734 892 946 989",
        "28 72 128 287 536 773 911 956 991",
    ),
    (10, 35): (
        "11 56 111 270 524 769 910 956 992",
        "7 43 90 236 485 739 895 947 989",
        "14 61 117 275 526 768 908 954 991",
    ),
}


def inverse_gaussian():
    """Examples 2.2.1 and 2.3.1: five observations whose estimates are mu = 1 and lam = 2."""
    # With y = 1 three times and 1 ± a, the mean of 1 / y is 1.5 if a² = 5 / 9.
    y = 1 + np.sqrt(5 / 9) * np.array([-1, 0, 0, 0, 1])
    with pm.Model() as model:
        mu, lam = pm.HalfFlat("mu"), pm.HalfFlat("lam")
        pm.Potential("prior", -pt.log(lam) - 2 * pt.log(mu))
        pm.Wald("y", mu=mu, lam=lam, observed=y)
    return model


def common_variance(p, n):
    """p means with n observations each, and an estimated variance of 1. Also its exact law."""
    noise = np.random.default_rng(0).normal(size=(n, p))
    noise -= noise.mean(axis=0)
    with pm.Model() as model:
        mu, variance = pm.Flat("mu", shape=p), pm.HalfFlat("variance")
        pm.Potential("prior", -pt.log(variance))
        pm.Normal("y", mu, pt.sqrt(variance), observed=noise / noise.std())
    return model, stats.invgamma((n - 1) * p / 2, scale=n * p / 2)


def circle(p, n):
    """A normal mean of estimated length 1, flat in its length; and that length's quantiles."""
    with pm.Model() as model:
        mu = pm.Flat("mu", shape=p, initval=np.full(p, 0.5))
        psi = pm.Deterministic("psi", pt.sqrt((mu**2).sum()))
        pm.Potential("prior", -(p - 1) * pt.log(psi))
        pm.Normal("mean", mu, n**-0.5, observed=np.full(p, p**-0.5))
    x = np.linspace(1e-6, 3, 30001)
    density = np.exp(-n * (x - 1) ** 2 / 2) * x ** (1 - p / 2) * special.ive(p / 2 - 1, n * x)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    return model, np.interp(LEVELS, cdf / cdf[-1], x)
