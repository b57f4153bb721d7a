"""How a fit's data are laid out in panels."""

import pytest

import hivstoch as hs

AGES = ["young", "middle", "old"]
SURVEYS = {"women": [[90, 80], [60, 55], [30, 28]], "men": [["NA", "NA"], [58, 52], [33, 25]]}


@pytest.fixture(scope="module")
def fit():
    seen = {"of": "X[k,a]", "distribution": "poisson", "times": [1, 2]}
    model = {
        "strata": {
            "sex": {"levels": ["men", "women"], "index": "k"},
            "age": {"levels": AGES, "index": "a"},
        },
        "parameters": {"g": 0.1},
        "priors": {"g": {"distribution": "uniform", "low": 0, "high": 0.12}},
        "initial": {"X[k,a]": "33*(4 - a)"},
        "equations": {"X[k,a]": "-g*X[k,a]"},
        "observations": {"n[k,a]": seen | {"values": [SURVEYS["men"], SURVEYS["women"]]}},
    }
    return hs.fit(model, samples=200, seed=1)


def data(ax):
    lines = [line for line in ax.lines if line.get_label() == "data"]
    return sorted(tuple(point) for line in lines for point in line.get_xydata().tolist())


def test_a_few_surveys_are_drawn_across_the_levels_of_a_stratum(fit):
    axes = {ax.get_title("left"): ax for ax in hs.plot(fit).axes}
    assert list(axes) == ["n, men, 1", "n, men, 2", "n, women, 1", "n, women, 2"]
    assert [label.get_text() for label in axes["n, men, 1"].get_xticklabels()] == AGES
    assert data(axes["n, men, 1"]) == [(1, 58), (2, 33)]
    assert data(axes["n, women, 2"]) == [(0, 80), (1, 55), (2, 28)]


def test_one_cell_is_drawn_over_time(fit):
    (ax,) = hs.plot(fit, variables=["n[women,old]"]).axes
    assert data(ax) == [(1, 30), (2, 28)]


def test_a_posterior_is_drawn_within_the_bounds_of_its_prior(fit):
    (ax,) = hs.plot(fit, "posterior").axes
    assert 0 <= ax.get_xlim()[0] < ax.get_xlim()[1] == 0.12
