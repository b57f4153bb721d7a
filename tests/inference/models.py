"""Small models with data, whose likelihood or posterior can be worked out by hand."""

import json

from tests.support import DATA, model

INFERENCE = DATA / "inference"
EXPECTED = json.loads((INFERENCE / "expected.json").read_text(encoding="utf-8"))


def uniform(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def seen(of, times, values, distribution="poisson", **more):
    return {"of": of, "distribution": distribution, "times": times, "values": values, **more}


def decay(start=1000, values=(607, 368), **more):
    """People leave X at the rate g, and those who are left are counted at times 1 and 2."""
    sections = {
        "parameters": {"g": 0.5},
        "priors": {"g": uniform(0, 2)},
        "observations": {"n": seen("X", [1, 2], list(values))},
    }
    return model({"X": start}, {"X ->": "g*X"}, 4, 1, **sections | more)
