"""Five published models of HIV, as JWS Online exports them."""

import json

import numpy as np
import pytest

import hivstoch as hs

pytestmark = pytest.mark.outside

INFECTED = {
    "alsheihk1": ["I1", "I2", "A"],
    "cai1": ["I", "J", "A"],
    "lou1": ["It", "Iv", "Ib"],
    "nyabadza1": ["I", "T", "A"],
    "tripathi1": ["I1", "I2", "A"],
}


def model(outside, name):
    return hs.load(outside / "hiv-sbml" / f"{name}.sbml", infected=INFECTED[name])


@pytest.mark.parametrize("name", INFECTED)
def test_the_ode_matches_libroadrunner(outside, name):
    expected = json.loads((outside / "hiv-sbml" / "ode.json").read_text(encoding="utf-8"))[name]
    last = hs.ode(model(outside, name), until=20, every=1).iloc[-1]
    assert {key: last[key] for key in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", INFECTED)
def test_it_simulates_near_its_ode(outside, name):
    """A mean differs from the ODE by sampling error and by a bias well below one sd."""
    scenario, runs = model(outside, name), 200
    summary = hs.run(scenario, replicates=runs, seed=1, until=20, every=1, keep=0).summary
    last = summary[summary["time"] == 20].set_index("variable").loc[list(scenario.compartments)]
    ode = hs.ode(scenario, until=20, every=1).iloc[-1][list(scenario.compartments)]
    assert (last["sd"] > 0).all()
    assert ((last["mean"] - ode).abs() < last["sd"] * (0.5 + 5 / np.sqrt(runs))).all()


def two_stages(first, second, progress, leave_first, leave_second):
    return (first + second * progress / leave_second) / leave_first


def alsheihk1(Beta_1, Beta_2, Q_0, Theta, Mu, Delta, **_):
    return Q_0 / Mu * two_stages(Beta_1, Beta_2, Theta, Theta + Mu + Delta, Mu + Delta)


def tripathi1(Beta_1, Beta_2, Theta, Delta, d, **_):
    return two_stages(Beta_1, Beta_2, Theta, Theta + Delta + d, Delta + d)


def cai1(c, Beta, K, b, k1, k2, Alpha, Mu, **_):
    stays = np.linalg.solve([[Mu + k1, -Alpha], [-k1, Mu + k2 + Alpha]], [1, 0])
    return c * Beta * K * (stays @ [1, b])


def lou1(rt, rv, rb, dI, betaBT, betaVT, betaTV, betaBV, betaVV, betaTB, betaVB, **_):
    contacts = np.array([[0, betaVT, betaBT], [betaTV, betaVV, betaBV], [betaTB, betaVB, 0]])
    shares = np.array([rt / (rb + rv), rv / (rt + rv + rb), rb / (rt + rv)])
    return max(abs(np.linalg.eigvals(shares[:, None] * contacts / dI)))


def nyabadza1(**p):
    """New infections come by contact, into I, and by birth, into T and A."""
    born = p["b"] * p["epsilon"] * np.exp(-p["mu_0"] * p["tau"]) * np.ones(3)
    contact = p["c"] * (1 - p["p_1"]) * np.array([p["beta_1"], p["beta_2"], p["beta_3"]])
    new = np.array([contact, p["q"] * born, (1 - p["q"]) * born])
    moves = [
        [p["mu"] + p["sigma"] + p["nu_1"], 0, 0],
        [-p["sigma"], p["mu"] + p["nu_2"], -p["rho"]],
        [-p["nu_1"], -p["nu_2"], p["mu"] + p["d"] + p["rho"]],
    ]
    return max(abs(np.linalg.eigvals(new @ np.linalg.inv(moves))))


@pytest.mark.parametrize("by_hand", [alsheihk1, cai1, lou1, nyabadza1, tripathi1])
def test_r0_matches_the_next_generation_matrix_written_by_hand(outside, by_hand):
    scenario = model(outside, by_hand.__name__)
    assert hs.analyze(scenario).r0 == pytest.approx(by_hand(**scenario.parameters), rel=1e-8)
