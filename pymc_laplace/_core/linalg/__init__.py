"""Batched factorisations of precision matrices behind one interface: dense, block and sparse."""
