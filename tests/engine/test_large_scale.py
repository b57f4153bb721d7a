"""In a large population, every method follows the ODE through random conditions and actions."""

import numpy as np
import pytest

import hivstoch as hs
from tests.support import model

SCALE = 100


def random_model(seed):
    """One structure, so that kernels are shared, with random values, conditions and actions."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return round(random.uniform(low, high), 2)

    start, level = random.choice([0, 1990]).item(), between(60, 90)
    events = {
        "S -> I": f"beta*S*I/(S + I + T + P)*if(I > {between(70, 120)}, 0.8, 1)",
        "I -> T": f"min({between(0.05, 0.2)}*I, {between(8, 20)})",
        "T -> I": f"{between(0.05, 0.2)}*T",
        "P -> S": f"if(t < {start + between(1, 4)}, 0.1, 0.4)*P",
    }
    times = [start + between(0.2, 3.8) for _ in range(3)]
    candidates = [
        {"at": times[0], "move": "S -> P", "share": between(0.1, 0.5)},
        {"at": times[1], "every": 0.7, "move": ["I -> T", "T -> I"], "count": 3},
        {"at": times[2], "set": {"S": "S - floor(0.1*S)", "P": "P + floor(0.1*S)"}},
        {"when": f"T > {between(3, 8)}", "set": {"beta": "1.2*beta"}},
        {"when": f"{level} < I + T < {level + 0.5}", "move": "S -> P", "share": 0.1},
        {"when": f"t - floor(t) == {between(0.1, 0.9)}", "move": "-> S", "count": 5},
    ]
    chosen = sorted(random.choice(len(candidates), 4, replace=False))
    initial = {"S": 350, "I": 50, "T": 0, "P": 0}
    document = model(initial, events, parameters={"beta": between(0.5, 0.9)}, infected=["I", "T"])
    run = {"start": start, "until": start + 4, "every": 4, "scale": SCALE}
    return document | {"actions": [candidates[k] for k in chosen], "run": run}


def worst_gap(document, simulated, method):
    """The largest gap between a final mean and the ODE, in standard errors beyond 1%."""
    last = hs.run(simulated, method=method, replicates=40, seed=1).summary.tail(5)
    ode = hs.ode(document).iloc[-1][last["variable"]].to_numpy()
    return np.max((np.abs(last["mean"] - ode) - 0.01 * ode) / (last["sd"] / np.sqrt(40) + 1e-9))


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.ci) for k in range(2, 6))]
)
def test_means_follow_the_ode(seed, method):
    document = random_model(seed)
    assert worst_gap(document, document, method) < 4.5


def test_a_missed_action_would_be_seen():
    document = random_model(0)
    assert worst_gap(document, document | {"actions": document["actions"][1:]}, "tau") > 4.5
