"""Each is run as ``python -m benchmarks.<name>``: speed, field, scaling, calibration, sbc."""
