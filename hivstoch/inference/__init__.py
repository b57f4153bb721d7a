"""Fitting a model to observations: the likelihood, the posterior, and forecasts from it."""
