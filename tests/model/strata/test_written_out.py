"""A random stratified model equals a copy that is written out cell by cell, without strata."""

import random
from itertools import product

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.expressions.evaluate import evaluate
from hivstoch.model.flatten import flatten

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
LEVELS = ["<15", "15-19", "2", "50+", ">=65", "sex workers", "a+1"]


def models(seed, section):
    """Return the stratified document, the flat one, and the flat name of each compartment."""
    rng = random.Random(seed)
    groups = rng.sample(LEVELS, rng.randint(1, 3))
    ages = rng.sample(LEVELS[:-1], rng.randint(1, 4))
    ks, bs = range(len(groups)), range(len(ages))
    contacts = [[rng.random() for _ in bs] for _ in bs]
    beta = [rng.random() for _ in ks]
    step, special = rng.choice([1, 2, -1]), (rng.choice(ks), rng.choice(bs))
    test, passes = rng.choice(
        [
            ("(l != k)", lambda k, m, a, b: m != k),
            ("(b >= a)", lambda k, m, a, b: b >= a),
            ("if(l == 1, 2, abs(b - a))", lambda k, m, a, b: 2 if m == 0 else abs(b - a)),
        ]
    )
    strata = {
        "strata": {
            "group": {"levels": groups, "index": ["k", "l"]},
            "age": {"levels": ages, "index": ["a", "b"]},
        },
        "parameters": {"c[a,b]": contacts, "beta[k]": beta, "mu[a]": "0.01*a", "g": 0.2},
        "initial": {
            "S[k,a]": "100*k + a",
            "I[k,a]": 1,
            f"I[{groups[special[0]]}, {ages[special[1]]}]": 7,
            "R[k]": 0,
        },
        "definitions": {
            "N[k,a]": "S[k,a] + I[k,a]",
            "f[k,a]": f"beta[k]*sum(l, b, {test}*c[a,b]*I[l,b]/N[l,b])",
        },
        "events": {
            "infect[k,a]": {"move": "S[k,a] -> I[k,a]", "rate": "f[k,a]*S[k,a]"},
            "grow[k,a]": {"move": f"S[k,a] -> S[k,a{step:+}]", "rate": "g*S[k,a]"},
            "recover[k,a]": {"move": "I[k,a] -> R[k]", "rate": "mu[a]*I[k,a]"},
            "enter[k,a]": {"move": "-> S[k,a]", "rate": "(a == 1)*k"},
        },
        "equations": {
            "dS[k,a]/dt": f"(a == 1)*k - f[k,a]*S[k,a] - g*S[k,a] + g*S[k,a{-step:+}]",
            "I[k,a]'": "f[k,a]*S[k,a] - mu[a]*I[k,a]",
            "R[k]": "sum(a, mu[a]*I[k,a])",
        },
    }
    flat = {key: {} for key in ("parameters", "initial", "definitions", "events", "equations")}
    names = {f"R[{groups[k]}]": f"R{k}" for k in ks}
    flat["parameters"] = {f"mu{a}": 0.01 * (a + 1) for a in bs} | {"g": 0.2}
    for k, a in product(ks, bs):
        s, i, f = f"S{k}{a}", f"I{k}{a}", f"f{k}{a}"
        names |= {f"{key[0]}[{groups[k]},{ages[a]}]": key for key in (s, i)}
        flat["initial"] |= {s: 100 * (k + 1) + a + 1, i: 7 if (k, a) == special else 1, f"R{k}": 0}
        terms = [
            f"{weight * contacts[a][b]}*I{m}{b}/(S{m}{b} + I{m}{b})"
            for m, b in product(ks, bs)
            if (weight := passes(k, m, a, b))
        ]
        flat["definitions"][f] = f"{beta[k]}*({' + '.join(terms) or 0})"
        moves = {
            f"{s} -> {i}": f"{f}*{s}",
            f"{s} -> " + (f"S{k}{a + step}" if a + step in bs else ""): f"g*{s}",
            f"{i} -> R{k}": f"mu{a}*{i}",
        } | ({f"-> {s}": k + 1} if a == 0 else {})
        flat["events"] |= {move: {"move": move, "rate": rate} for move, rate in moves.items()}
        arrivals = f" + g*S{k}{a - step}" * (a - step in bs) + f" + {k + 1}" * (a == 0)
        flat["equations"] |= {
            s: f"-{f}*{s} - g*{s}{arrivals}",
            i: f"{f}*{s} - mu{a}*{i}",
            f"R{k}": " + ".join(f"mu{b}*I{k}{b}" for b in bs),
        }
    for document in (strata, flat):
        del document["equations" if section == "events" else "events"]
    return strata, flat, names


def rates_and_changes(system, state, names):
    values = {**system.parameters, **{key: state[names[key]] for key in system.initial}}
    rates = {}
    for event in system.events:
        if rate := evaluate(event.rate, values):
            move = frozenset((names[key], step) for key, step in event.change.items())
            assert move not in rates
            rates[move] = rate
    return rates, {names[key]: evaluate(tree, values) for key, tree in system.equations.items()}


@pytest.mark.parametrize("section", ["events", "equations"])
@pytest.mark.parametrize("seed", range(12))
def test_the_same_start_events_rates_and_ode(seed, section):
    stratified, flat, names = models(seed, section)
    ours, theirs = flatten(hs.load(stratified)), flatten(hs.load(flat))
    assert {names[key]: value for key, value in ours.initial.items()} == theirs.initial
    state = dict(zip(names.values(), np.random.default_rng(seed).uniform(1, 99, 99), strict=False))
    found = rates_and_changes(ours, state, names)
    expected = rates_and_changes(theirs, state, {key: key for key in state})
    assert found[0] == pytest.approx(expected[0], rel=1e-12)
    assert found[1] == pytest.approx(expected[1], rel=1e-12, abs=1e-11)
