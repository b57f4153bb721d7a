from dataclasses import replace
from functools import cache

import pytest

import hivstoch as hs
from hivstoch.ensemble.ode_result import solve_scenario
from tests.render.models import SIR

_CALLS = {
    "run": lambda **to: hs.run(SIR, keep=5, **to),
    "people": lambda **to: hs.run(SIR, method="agents", people=True, replicates=4, **to),
    "ode": lambda **to: hs.ode(SIR, **to),
    "analyze": lambda **to: hs.analyze(SIR, **to),
    "extinction": lambda **to: hs.extinction(SIR, by=6, estimator=["simulate", "branching"], **to),
    "validate": lambda **to: hs.validate(SIR, scales=[1, 4], replicates=50, **to),
    "grid": lambda **to: hs.sweep(SIR, {"gamma": [0.5, 2, 8], "beta": [1, 1.6]}, **to),
    "sample": lambda **to: hs.sweep(SIR, {"gamma": "1:4", "beta": "1:2"}, sample=8, **to),
    "compare": lambda **to: hs.compare(SIR, hs.load(SIR).set(beta=1), **to),
}


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """Gives the result of that name, made once and stored in a folder."""
    home = tmp_path_factory.mktemp("private")

    @cache
    def result(name):
        out = home / f"my {name}"
        found = _CALLS[name](out=out, report=False)
        return replace(solve_scenario(hs.load(SIR)), out=out) if name == "ode" else found

    return result
