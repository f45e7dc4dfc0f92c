"""The questions that ``Laplace`` answers."""
