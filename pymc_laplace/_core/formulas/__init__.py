"""The papers' formulas: profiles, densities, tail areas, moments and corrections."""
