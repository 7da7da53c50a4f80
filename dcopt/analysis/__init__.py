"""Comparison, validation, sweeps and the paper."""
