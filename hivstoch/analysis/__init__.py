"""Extinction, validation, R0 and equilibria, sweeps and comparisons."""
