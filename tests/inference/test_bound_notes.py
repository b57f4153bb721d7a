"""A posterior piles up only at a bound that its draws reach."""

import numpy as np
import pytest
from scipy.special import ndtri

import hivstoch as hs
from hivstoch.inference.diagnostics import on_posterior


@pytest.mark.parametrize(
    ("prior", "piles_up"),
    [
        ({"distribution": "uniform", "low": 0, "high": 2}, True),
        ({"distribution": "loguniform", "low": 0.01, "high": 2}, True),
        ({"distribution": "exponential", "mean": 1}, True),
        ({"distribution": "lognormal", "interval": [0.5, 2]}, False),
    ],
)
def test_draws_in_the_lowest_fifth_of_a_prior(prior, piles_up):
    model = {"parameters": {"g": 1}, "initial": {"X": 9}, "equations": {"X": "-g*X"}}
    priors = hs.load(model | {"priors": {"g": prior}}).priors
    scores = ndtri(np.linspace(0.0001, 0.2, 1000))[:, None]
    assert any("piles up at its lower" in note for note in on_posterior(priors, scores)) == piles_up
