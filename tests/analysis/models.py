"""Small models written as moves and rates, for the tests of the deterministic analyses."""

from hivstoch.model.load import load


def model(initial, events, infected=("I",), **sections):
    """`events` maps each move to its rate, or to the table of its wait."""
    listed = {
        f"event{number}": {"move": move, "wait" if isinstance(rate, dict) else "rate": rate}
        for number, (move, rate) in enumerate(events.items())
    }
    return load({"infected": list(infected), "initial": initial, "events": listed, **sections})


def gamma(shape, mean):
    return {"distribution": "gamma", "shape": shape, "mean": mean}
