"""Stochastic ensembles, extinction probabilities and checks for ODE models of HIV."""
