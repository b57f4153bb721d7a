"""The check that ensemble means converge to the ODE as the population grows."""
