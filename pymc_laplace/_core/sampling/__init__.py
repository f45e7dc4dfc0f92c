"""Random numbers, proposals, and the choice of draws from a weighted sample."""
