"""Sums discrete variables out of the log-density, and draws them given the rest."""
