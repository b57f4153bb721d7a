"""The models that are timed."""

import hivstoch as hs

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


def named(workload: str) -> hs.Scenario:
    if workload == "large":
        return ring(20)
    if workload == "short":
        return hs.load("sicat").with_settings(every=5)
    if workload == "country":
        return hs.load("slita").set(beta=2e-6).with_settings(scale=600)
    return hs.load("screening")
