"""The forms in which a marginal distribution is held."""
