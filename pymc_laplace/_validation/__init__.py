"""Cross-validation: the score of some rows under the posterior that has not seen them."""
