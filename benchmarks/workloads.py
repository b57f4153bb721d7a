"""The models that are timed."""

from pathlib import Path

import numpy as np

import hivstoch as hs

NATIONAL = Path(__file__).with_name("national.toml")
_SCREENING = {
    "birth": ("-> S_{0}", "pi"),
    "infection": ("S_{0} -> I1_{0}", "beta*(I1_{0} + eta*I2_{0})*S_{0}"),
    "death_S": ("S_{0} ->", "mu*S_{0}"),
    "screening": ("I1_{0} -> I2_{0}", "theta*I1_{0}"),
    "aids_I1": ("I1_{0} -> A_{0}", "sigma*I1_{0}"),
    "death_I1": ("I1_{0} ->", "mu*I1_{0}"),
    "aids_I2": ("I2_{0} -> A_{0}", "gamma*I2_{0}"),
    "death_I2": ("I2_{0} ->", "(mu + d)*I2_{0}"),
    "death_A": ("A_{0} ->", "(mu + d)*A_{0}"),
    "move_S": ("S_{0} -> S_{1}", "m*S_{0}"),
    "move_I1": ("I1_{0} -> I1_{1}", "m*I1_{0}"),
}


def ring(patches: int) -> hs.Scenario:
    """Copies of `screening` with migration. With 20, it is tests/data/patches.toml."""
    base = hs.load("screening")
    events = {
        f"{name}_{k}": {"move": move.format(k, (k + 1) % patches), "rate": rate.format(k)}
        for k in range(patches)
        for name, (move, rate) in _SCREENING.items()
    }
    return hs.load(
        {
            "infected": [f"{key}_{k}" for k in range(patches) for key in base.infected],
            "parameters": {**base.parameters, "m": 0.1},
            "initial": {f"{key}_{k}": n for k in range(patches) for key, n in base.initial.items()},
            "events": events,
            "run": {"until": 5, "every": 1},
        }
    )


def finer_ages(parts: int) -> hs.Scenario:
    """`national.toml` with each age group cut into parts, and the same number of people."""
    document = hs.load(NATIONAL).to_dict()
    age, values = document["strata"]["age"], document["parameters"]
    age["levels"] = [f"{level}_{k}" for level in age["levels"] for k in range(parts)]
    for key in ("pyramid[a]", "mu[a]", "activity[k,a]"):
        values[key] = np.repeat(values[key], parts, axis=-1)
    values["pyramid[a]"] = np.round(values["pyramid[a]"] / parts, -2)
    values["ageing"] *= parts
    document["initial"]["U[k,high,20-24_0]"] = document["initial"].pop("U[k,high,20-24]")
    liking = "liking[k,i,a,j,b]"
    document["definitions"][liking] = document["definitions"][liking].replace(
        "b - a", f"(b - a)/{parts}"
    )
    return hs.load(document)


def dense_groups(groups: int) -> hs.Scenario:
    """Groups that all mix, with every force of infection written out."""
    weights = np.random.default_rng(1).uniform(0.5, 1.5, (groups, groups)) * 0.4 / groups
    initial, equations, forces = {}, {}, {}
    for g, row in enumerate(weights):
        forces[f"f{g}"] = " + ".join(f"{w:.5f}*I{h}/(S{h} + I{h})" for h, w in enumerate(row))
        initial |= {f"S{g}": 80, f"I{g}": 10 * (g == 0)}
        equations |= {f"S{g}": f"1.6 - f{g}*S{g} - 0.02*S{g}", f"I{g}": f"f{g}*S{g} - 0.12*I{g}"}
    document = {"initial": initial, "definitions": forces, "equations": equations}
    return hs.load(document | {"infected": [f"I{g}" for g in range(groups)], "run": {"until": 30}})


def scheduled(between: str) -> hs.Scenario:
    schedule = {"times": [0, 20, 60], "values": [0.015, 0.05, 0.1], "between": between}
    return hs.load({"extends": "screening", "schedules": {"theta": schedule}})


def waiting() -> hs.Scenario:
    """`screening` with a Weibull time from I1 to AIDS."""
    document = hs.load("screening").to_dict()
    events = {e.name: {"move": e.move, "rate": str(e.rate)} for e in hs.load(document).events}
    wait = {"distribution": "weibull", "shape": 2.5, "mean": "1/sigma"}
    events["I1 -> A"] = {"move": "I1 -> A", "wait": wait}
    return hs.load(document | {"equations": {}, "events": events})


def uncertain(model: str | Path, *names: str) -> hs.Scenario:
    """The model with a prior for each name, from 20% below its value to 20% above."""
    scenario = hs.load(model)
    priors = {
        key: {"distribution": "uniform", "low": 0.8 * value, "high": 1.2 * value}
        for key, value in scenario.parameters.items()
        if key in names
    }
    return hs.load(scenario.to_dict() | {"priors": priors})


def named(workload: str) -> hs.Scenario:
    if workload == "large":
        return ring(20)
    if workload == "short":
        return hs.load("sicat").with_settings(every=5)
    if workload == "country":
        return hs.load("slita").set(beta=2e-6).with_settings(scale=600)
    return hs.load("screening")
