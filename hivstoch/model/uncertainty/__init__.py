"""Uncertain values: their priors, draws of them, and the system that each draw gives."""
