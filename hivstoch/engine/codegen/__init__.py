"""Generates, compiles and caches the code for one model's propensities and updates."""
