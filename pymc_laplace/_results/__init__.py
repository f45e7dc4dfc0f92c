"""Builds and reads results. It takes plain names, dims and coords, and knows no model."""
