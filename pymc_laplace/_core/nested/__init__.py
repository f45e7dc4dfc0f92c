"""Fits with random effects: an inner Laplace step integrates them out at each outer point."""
