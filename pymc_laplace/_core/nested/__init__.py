"""Nested Laplace approximations, after Rue, Martino and Chopin (2009).

The coordinates split into a latent block x, which an inner step integrates out, and outer
parameters θ. Constants marked "calibrated" have no derivation: they are those under which
``benchmarks/calibration.py`` gives the rates in docs/benchmarks.md.
"""
