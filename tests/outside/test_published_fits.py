"""Published likelihoods, and a published optimum."""

import pytest

import hivstoch as hs

pytestmark = pytest.mark.outside


def test_rahman(outside):
    source = outside / "rahman" / "rahman.toml"
    assert hs.likelihood(source).log_likelihood == pytest.approx(-21.15349, abs=1e-4)
    fitted = hs.fit(source, seed=1)
    assert fitted.converged
    assert fitted.best["log_likelihood"] == pytest.approx(-21.15349, abs=0.05)
    assert fitted.log_evidence == pytest.approx(-33.25, abs=0.45)


def test_consett(outside):
    found = hs.likelihood(
        outside / "consett" / "consett.toml", method="exact", particles=30_000, seed=1
    )
    assert found.standard_error < 0.1
    assert found.log_likelihood == pytest.approx(-118.47, abs=0.25)
