"""The ways to answer. Each meets ``method.Method``, and is listed in ``table.METHODS``."""
