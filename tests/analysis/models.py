"""Small models written as moves and rates, for the tests of the deterministic analyses."""

from hivstoch.analysis.extinction.problem import ExtinctionProblem
from hivstoch.model.files.load import load
from hivstoch.model.flatten import flatten


def model(initial, events, infected=("I",), **sections):
    """`events` maps each move to its rate, or to the table of its wait."""
    listed = {
        f"event{number}": {"move": move, "wait" if isinstance(rate, dict) else "rate": rate}
        for number, (move, rate) in enumerate(events.items())
    }
    return load({"infected": list(infected), "initial": initial, "events": listed, **sections})


def gamma(shape, mean):
    return {"distribution": "gamma", "shape": shape, "mean": mean}


def ask(scenario, *, by=None, before=None, of="transmission"):
    scenario = scenario.with_settings(until=by)
    return ExtinctionProblem(flatten(scenario), of, by, before, scenario.settings.times())


def birth_death(birth="1.5*I", death="I", cases=1, **sections):
    return model({"I": cases}, {"I -> 2 I": birth, "I ->": death}, **sections)
