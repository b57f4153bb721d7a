"""Models in which a drawn value reaches each kind of thing that can be made from one."""

import pandas as pd

BASE = {
    "infected": ["I", "T"],
    "parameters": {"beta": 0.9, "g": 0.3, "x": 1.0, "y": 0.4},
    "initial": {"S": 900, "I": 60, "T": 0},
    "events": {
        "infect": {"move": "S -> I", "rate": "beta*S*I/1000"},
        "treat": {"move": "I -> T", "rate": "g*I"},
        "leave": {"move": "T ->", "rate": "0.1*T"},
    },
    "outputs": {
        "force": {"value": "beta*I/1000", "people": False},
        "recent": {"count": "treat", "over": 1.5},
    },
    "run": {"until": 8, "every": 1},
}
# x is a time or a count, and y a rate or a share. The first row has times that fall on rows.
ROWS = pd.DataFrame({"x": [2.0, 0.7, 4.37], "y": [0.25, 0.8, 0.1]})


def _with(**changes):
    merged = {k: BASE[k] | v if k in BASE else v for k, v in changes.items()}
    return BASE | merged


def _infecting(rate):
    return {"infect": {"move": "S -> I", "rate": rate}}


MODELS = {
    "parameters": _with(parameters={"beta": "3*y", "g": "beta/(1 + x)"}),
    "start values": _with(initial={"I": "1000*y", "S": "1000 - I - T", "T": "100*x"}),
    "a schedule's values": _with(
        schedules={"g": {"times": [1, 3, 6], "values": [0.1, "y", "x/5"]}}
    ),
    "a schedule's times": _with(
        schedules={
            "g": {"times": ["x", "x + 10*y"], "values": [0.1, 0.8]},
            "beta": {"times": [0, "x"], "values": [0.5, 1.2], "between": "step"},
        }
    ),
    "an action's time": _with(
        actions=[
            {"at": "x", "move": "I -> T", "share": "y"},
            {"at": 2, "set": {"beta": "beta*y*2"}},
            {"at": ["x/2", "x + 3"], "move": "-> I", "count": 40},
        ]
    ),
    "repeats": _with(actions=[{"at": "y", "every": "x", "move": "I -> T", "share": 0.3}]),
    "a threshold in t": _with(events=_infecting("if(t > x and t - x < 4*y, 2, 0.3)*S*I/1000")),
    "a narrow pulse": _with(events=_infecting("(0.2 + 40*y*exp(-((t - x)/0.02)^2))*S*I/1000")),
    "a condition on time": _with(actions=[{"when": "t >= x", "set": {"g": "2*y"}}]),
    "a condition on counts": _with(
        actions=[{"when": "I > 70 + 30*x", "set": {"beta": "y"}}],
        events={"leave": {"move": "T ->", "rate": "if(T > 300*y, 0.3, 0.1)*T"}},
    ),
    "a parameter that an action sets": _with(
        parameters={"beta": "2*y"}, actions=[{"at": 3, "set": {"beta": "beta + x/10"}}]
    ),
    "a wait": _with(
        events={
            "treat": {"move": "I -> T", "wait": {"distribution": "gamma", "mean": "x", "shape": 3}}
        },
        parameters={"beta": "1 + y", "g": None},
    ),
}
