"""Models generated from a grammar, with posteriors known by quadrature and conjugacy."""
