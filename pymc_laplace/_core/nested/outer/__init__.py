"""The density of the outer parameters, with the latent block integrated out, and its modes."""
