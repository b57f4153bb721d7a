"""Deterministic analysis: R0, equilibria, their stability, and sensitivity."""
