"""Ways to lower the error of a sample. Each is a file here, and a line in ``pipeline.REPAIRS``."""
