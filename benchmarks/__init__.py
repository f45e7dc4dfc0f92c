"""Benchmarks, each run as ``python -m benchmarks.<name>``: speed, scaling, calibration, sbc."""
