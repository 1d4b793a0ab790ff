"""Attitude and inertial fusion: `python -m benchmarks.inertial [part ...]`."""
