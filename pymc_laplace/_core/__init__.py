"""The numerical core. It sees only a batched log-density, and knows no modelling language."""
