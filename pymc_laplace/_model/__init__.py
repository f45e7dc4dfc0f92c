"""The border with PyMC and PyTensor: from a model to functions of a flat float64 vector."""
