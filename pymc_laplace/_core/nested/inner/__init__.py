"""The inner step: the integral over the latent block, given an outer point."""
