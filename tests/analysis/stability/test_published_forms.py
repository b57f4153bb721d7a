"""R0 and its sensitivities for the forms that published HIV models take, against closed forms."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

from hivstoch.analysis.stability.analyze import analyze
from hivstoch.analysis.stability.next_generation import r0
from hivstoch.errors import InputError
from hivstoch.model.files.load import load
from hivstoch.model.flatten import flatten
from tests.analysis.models import gamma, model
from tests.support import fault

SI = {"S": 990, "I": 10}


def indices(closed_form, values):
    """The normalised sensitivity indices of a closed form, by central differences."""

    def log_at(key, factor):
        return math.log(closed_form(**values | {key: values[key] * factor}))

    return {key: (log_at(key, 1 + 1e-5) - log_at(key, 1 - 1e-5)) / 2e-5 for key in values}


def counting(scenario, *moves):
    """The system in which the events with these moves are the new infections."""
    system = flatten(scenario)
    chosen = tuple(k for k, event in enumerate(system.events) if event.move in moves)
    assert len(chosen) == len(moves)
    return replace(system, counters={**system.counters, system.infections: chosen})


def test_an_abbreviation_has_its_own_index():
    scenario = load(fault("abbreviation-sensitivity"))
    found = analyze(scenario)
    assert found.r0 == pytest.approx(0.3 * 3.5 / 0.52)
    assert r0(flatten(scenario.set(k1=0.52))) == pytest.approx(found.r0)
    assert found.sensitivity["k1"] == pytest.approx(-1)
    assert found.thresholds["k1"] == pytest.approx(1.05)


def test_the_abbreviations_of_sica():
    def closed_form(beta, eC, eA, mu, rho, phi, alpha, omega, d, x1=None, x2=None, x3=None):
        x1, x2, x3 = x1 or alpha + mu + d, x2 or omega + mu, x3 or rho + phi + mu
        infectious = 1 + eC * phi / x2 + eA * rho / x1
        return beta * infectious / (x3 - omega * phi / x2 - alpha * rho / x1)

    values = {"beta": 0.7, "eC": 0.015, "eA": 1.3, "mu": 0.014, "rho": 0.1, "phi": 1}
    values |= {"alpha": 0.33, "omega": 0.09, "d": 1}
    short = {"x1": "alpha + mu + d", "x2": "omega + mu", "x3": "rho + phi + mu"}
    force = "beta*(I + eC*C + eA*A)/(S + I + C + A)"
    equations = {"S": f"100 - {force}*S - mu*S", "I": f"{force}*S - x3*I + alpha*A + omega*C"}
    equations |= {"C": "phi*I - x2*C", "A": "rho*I - x1*A"}
    document = {"parameters": values | short, "equations": equations, "infected": list("ICA")}
    found = analyze(load(document | {"initial": SI | {"C": 0, "A": 0}}))
    everything = indices(closed_form, dict(found.scenario.parameters))
    assert found.sensitivity == pytest.approx(everything | indices(closed_form, values), rel=1e-6)


@pytest.mark.parametrize(("at", "threshold"), [(None, 2 / 3), (60, 4 / 3), (1e4, 4 / 3)])
def test_a_parameter_that_an_action_sets_keeps_its_formula(at, threshold):
    found = analyze(load(fault("sensitivity-with-action")), at=at)
    assert found.sensitivity == pytest.approx({"c": 1, "p": 1, "beta": 1, "g": -1})
    assert (found.thresholds["c"], found.thresholds["beta"]) == pytest.approx((threshold, 0.1))


def test_values_that_actions_and_schedules_pass_on():
    scenario = model(
        {"S": "n", "I": 0},
        {"S -> I": "b*S*I", "I -> S": "g*I"},
        parameters={
            "a": 1,
            "b": "a/100",
            "e": 0.2,
            "s": 1,
            "u": "s^2",
            "g": 1,
            "n": "50*k",
            "k": 2,
        },
        schedules={"s": {"times": [0, 10], "values": [1, 3]}},
        actions=[{"at": 5, "set": {"b": "b*(1 - e)*u", "g": 2}}, {"at": 20, "set": {"a": 0}}],
        run={"scale": 10},
    )
    found = analyze(scenario, at=10)
    assert found.r0 == pytest.approx(0.8 * 4 / 2)
    expected = {"a": 1, "b": 1, "e": -0.25, "s": 2, "u": 1, "g": -1, "n": 1, "k": 1}
    assert found.sensitivity == pytest.approx(expected)


def test_a_growing_population():
    found = analyze(load(fault("growing-population")))
    assert (found.r0, found.formula) == (pytest.approx(0.5 / 0.118), "beta/(mu + v)")
    assert found.sensitivity == pytest.approx({"b": 0, "mu": -18 / 118, "beta": 1, "v": -100 / 118})
    assert found.disease_free["population_growth"] == pytest.approx(0.011)
    assert found.disease_free["leading_eigenvalue"] == pytest.approx(0.5 - 0.129)
    (endemic,) = found.endemic
    prevalence = (0.5 - 0.129) / (0.5 - 0.1)
    assert endemic["state"]["I"] == pytest.approx(10_000 * prevalence)
    assert endemic["population_growth"] == pytest.approx(0.011 - 0.1 * prevalence)
    assert "Prevalence rises only if" in " ".join(found.notes)
    assert "grows at a rate of 0.011" in repr(found)
    json.dumps(found.facts, allow_nan=False)


def test_numbers_can_rise_while_prevalence_falls():
    found = analyze(load(fault("growing-population")).set(beta=0.12))
    assert found.r0 > 1
    assert (found.disease_free["stable"], found.endemic) == (True, [])


@pytest.mark.parametrize("births", [0.029, 0.018, 0.01])
def test_four_stages_with_births_in_proportion(births):
    """The untreated part of the model of Granich et al. 2009."""
    stages = ["I1", "I2", "I3", "I4"]
    events = {"-> S": f"{births}*N", "S -> I1": "0.5*exp(-4*J/N)*S*J/N", "S ->": "0.018*S"}
    events |= {f"{key} ->": f"0.018*{key}" for key in stages}
    events |= {f"{a} -> {b}": f"0.3*{a}" for a, b in zip(stages, [*stages[1:], "D"], strict=True)}
    initial = {"S": 1e4, "D": 0} | dict.fromkeys(stages, 1)
    scenario = model(initial, events, stages, definitions={"J": "+".join(stages), "N": "S + J"})
    assert r0(flatten(scenario)) == pytest.approx(0.5 * (1 - (0.3 / 0.318) ** 4) / 0.018)


@pytest.mark.parametrize("rate", [0.05, 0.01])
@pytest.mark.parametrize("parents", ["(S + P)", "(S + P)^2/(S + P)"])
def test_the_shares_that_a_changing_population_settles_to(rate, parents):
    events = {"-> S": f"{rate}*{parents}", "S -> P": "0.1*S", "S ->": "0.02*S", "P ->": "0.02*P"}
    events |= {"S -> I": "3*S*I/(S + P + I)", "I ->": "I"}
    assert r0(flatten(model(SI | {"P": 0}, events))) == pytest.approx(3 * rate / (rate + 0.1))


def test_growth_by_a_fixed_inflow():
    events = {"-> S": "5", "-> P": "15", "S -> I": "8*S*I/(S + P + I)", "I ->": "I"}
    assert r0(flatten(model(SI | {"P": 0}, events))) == pytest.approx(2, rel=1e-8)


def test_a_group_that_is_outgrown_is_refused():
    events = {"-> P": "0.1*P", "S -> I": "3*S*I/(S + I)", "I ->": "I", "P ->": "0.01*P"}
    with pytest.raises(InputError, match="depends on S, whose share"):
        r0(flatten(model(SI | {"P": 10}, events)))


def test_a_seeding_pulse():
    scenario = load(fault("seed-pulse"))
    found = analyze(scenario, at=2000)
    assert (found.r0, found.sensitivity["beta"]) == pytest.approx((2.5, 1))
    with pytest.raises(InputError, match=r"imported.*`at`"):
        analyze(scenario, at=1980.5)


FIXED = {"distribution": "fixed", "mean": 10}
WAITS = [
    ({"distribution": "weibull", "shape": 2.5}, stats.weibull_min(2.5, scale=10 / math.gamma(1.4))),
    ({"distribution": "lognormal", "sd": 10}, stats.lognorm(math.log(2) ** 0.5, scale=50**0.5)),
    ({"distribution": "gamma", "shape": 0.3}, stats.gamma(0.3, scale=10 / 0.3)),
    ({"distribution": "gamma", "sd": 4}, stats.gamma(6.25, scale=1.6)),
]
OPEN = {"-> S": "50", "S ->": "0.05*S", "I ->": "0.05*I", "S -> I": "0.3*S*I/(S + I)"}


@pytest.mark.parametrize(("wait", "law"), WAITS)
def test_a_wait_that_competes_with_death(wait, law):
    stay = quad(lambda t: law.sf(t) * math.exp(-0.05 * t), 0, np.inf, epsrel=1e-11)[0]
    scenario = model(SI, OPEN | {"I -> S": wait | {"mean": 10}})
    assert r0(flatten(scenario)) == pytest.approx(0.3 * stay, rel=1e-9)


def test_waits_that_compete_with_each_other():
    (wait, law), other = WAITS[0], stats.gamma(2, scale=4)
    events = OPEN | {"S -> I": "S*(0.3*I + A)/(S + I + A)", "A ->": "A", "I -> S": FIXED}
    events |= {"I -> A": wait | {"mean": 10}, "I -> D": gamma(2, 8)}

    def flow(t):
        return (0.3 * law.sf(t) + law.pdf(t)) * other.sf(t) * math.exp(-0.05 * t)

    scenario = model(SI | {"A": 0, "D": 0}, events, "IA")
    assert r0(flatten(scenario)) == pytest.approx(quad(flow, 0, 10)[0], rel=1e-9)


def test_sensitivities_follow_a_fixed_wait():
    values = {"m": 10, "mu": 0.05}
    events = OPEN | {"I ->": "mu*I", "I -> S": FIXED | {"mean": "m"}}
    found = analyze(model(SI, events, parameters=values))
    expected = indices(lambda m, mu: (1 - math.exp(-mu * m)) / mu, values)
    assert found.sensitivity == pytest.approx(expected)
    assert found.thresholds["m"] == pytest.approx(-math.log(1 - 0.05 / 0.3) / 0.05)
    state = found.endemic[0]["state"]
    assert state["S"] / sum(state.values()) == pytest.approx(1 / found.r0)


@pytest.mark.parametrize("births", ["50", "0.2*S"])
def test_a_fixed_childhood(births):
    """Under growth, the share of adults follows from the Euler-Lotka equation."""
    events = OPEN | {"-> C": births, "C -> S": FIXED, "C ->": "0.05*C"}
    events |= {"-> S": "0", "S -> I": "0.3*S*I/(C + S + I)"}
    loss = 0.05 if births == "50" else brentq(lambda x: 0.2 * math.exp(-10 * x) - x, 0, 1)
    assert r0(flatten(model(SI | {"C": 0}, events))) == pytest.approx(6 * math.exp(-10 * loss))


def test_the_round_trip_between_two_sexes():
    events = {"M -> I": "0.1*M*J", "I -> M": "I", "W -> J": "0.2*W*I + w*W*J", "J -> W": "J"}
    scenario = model({"M": 39, "I": 1, "W": 45, "J": 0}, events, "IJ", parameters={"w": 0})
    found = analyze(scenario)
    assert (found.r0, found.r0_round_trip) == pytest.approx((6, 36))
    assert "round trip R0 is 36" in repr(found)
    assert analyze(scenario.set(w=0.01)).facts["r0_round_trip"] is None


def test_the_release_of_virus_is_a_transition():
    system = counting(load(fault("virions-as-infections")), "T + V -> I")
    assert r0(system) == pytest.approx(10 * 10 / (20 + 10))


def test_growth_without_new_infections_is_refused():
    with pytest.raises(InputError, match="multiply faster"):
        r0(counting(model(SI, OPEN | {"I -> 2 I": "I"}), "S -> I"))


@pytest.mark.parametrize("births", ["Q", "Q*N/500", "Q*N/2000"])
def test_a_total_as_a_state(births):
    document = load(fault("total-population")).to_dict()
    document["equations"]["N"] = f"{births} - mu*N - alpha*I"
    assert r0(flatten(load(document))) == pytest.approx(0.5 / 0.12)


def test_pairs_in_an_open_population():
    """R0 counts the partners whom one person infects, starting in the pair of their infection."""
    rho, sigma, mu, beta = 4, 1, 0.1, 0.8
    equations = {
        "X0": "100 + (sigma + mu)*(2*P00 + P01) - (mu + rho)*X0",
        "X1": "(sigma + mu)*(2*P11 + P01) - (mu + rho)*X1",
        "P00": "rho*X0^2/(2*(X0 + X1)) - (sigma + 2*mu)*P00",
        "P01": "rho*X0*X1/(X0 + X1) - (sigma + 2*mu + beta)*P01",
        "P11": "rho*X1^2/(2*(X0 + X1)) + beta*P01 - (sigma + 2*mu)*P11",
    }
    scenario = load(
        {
            "infected": ["X1", "P01", "P11"],
            "parameters": {"rho": rho, "sigma": sigma, "mu": mu, "beta": beta},
            "initial": {"X0": 990, "X1": 10, "P00": 0, "P01": 0, "P11": 0},
            "equations": equations,
        }
    )
    new_partner = (sigma + mu) / (sigma + 2 * mu) * rho / (rho + mu)
    expected = new_partner / (1 - new_partner) * beta / (beta + sigma + 2 * mu)
    assert r0(counting(scenario, "P01 -> P11")) == pytest.approx(expected)
    with pytest.raises(InputError, match=r'infection_events = \["P01 -> P11"\]'):
        r0(counting(scenario, "P11 -> 2 X1"))
