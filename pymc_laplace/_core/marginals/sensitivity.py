"""The largest change in a normal distribution function for a unit of each small perturbation.

To first order, a change δ in the k-th standardised cumulant changes ``Φ(z)`` by
``-δ φ(z) He_{k-1}(z) / k!`` (Edgeworth's series, with Hermite polynomials He). Each constant is
the rounded maximum over z of the size of such a term. They turn errors in moments into errors in
probability.
"""

PER_SHIFT = 0.4  # Of the mean, in sds: φ(z), at z = 0.
PER_VARIANCE = 0.12  # Relative: z φ(z) / 2, at z = 1.
PER_LOG_SD = 0.242  # z φ(z), at z = 1.
PER_SKEWNESS = 0.066  # (z² - 1) φ(z) / 6, at z = 0.
PER_KURTOSIS = 0.023  # Excess: (z³ - 3z) φ(z) / 24, at z = 0.74.
# Of second order: (z⁵ - 10z³ + 15z) φ(z) / 72, which is 0.032 at z = 0.62.
PER_SQUARED_SKEWNESS = 0.03
# A change of δ in a correlation moves the log sd of a sum by about δ/2.
PER_CORRELATION = PER_LOG_SD / 2
