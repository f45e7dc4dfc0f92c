"""Draws of the latent block given any outer point, and the check on them."""
