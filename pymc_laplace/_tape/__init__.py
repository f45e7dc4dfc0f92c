"""Runs a PyTensor graph on batches with NumPy calls, so that nothing waits for a compiler.

Every array here has the shape ``(points, directions, *core)``, where either leading axis may be 1.
Lowering happens with the data in hand: shapes are known, and all that the data fix is folded.
"""
