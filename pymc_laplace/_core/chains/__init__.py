"""Many short Markov chains, run side by side on the batched gradient."""
