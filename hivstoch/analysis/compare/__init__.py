"""Paired comparison of a scenario with alternatives."""
