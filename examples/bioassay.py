"""A dose-response curve from twenty animals, whose posterior is far from normal.

The data are the bioassay table of Racine et al. (1986).
"""

import numpy as np
import pymc as pm

import pymc_laplace as pml

LOG_DOSE = np.array([-0.86, -0.30, -0.05, 0.73])  # log g/ml
ANIMALS = np.array([5, 5, 5, 5])
DEATHS = np.array([0, 1, 3, 5])


def build_model() -> pm.Model:
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 5)
        beta = pm.HalfNormal("beta", 10)
        pm.Binomial("deaths", n=ANIMALS, logit_p=alpha + beta * LOG_DOSE, observed=DEATHS)
    return model


def main() -> None:
    with build_model():
        idata = pml.fit(random_seed=1)

    print("Bioassay (Racine et al., 1986): logit P(death) = alpha + beta * log dose\n")
    print(pml.summary(idata).round(3))
    print(f"\nP(beta > 5) = {pml.marginal(idata, 'beta').sf(5):.3f}")
    print(f"The fit took {idata['diagnostics'].attrs['seconds']:.2f} s.")


if __name__ == "__main__":
    main()
