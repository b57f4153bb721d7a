"""Events, written as equations and read again, give the same process or a note on the difference.

For the table in docs/correctness.md, run `python -m tests.model.derivation.test_round_trip 1000`.
"""

import random
import sys
import warnings
from collections import Counter, defaultdict

import numpy as np
import pytest

import hivstoch as hs
from hivstoch.expressions.evaluate import evaluate
from tests.model.derivation.random_models import STYLES, draw_model, written

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")


def moments(jumps, keys, infected):
    """The drift, the diffusion matrix and the rate of infection of (change, rate) pairs."""
    steps = np.array([[change.get(key, 0) for key in keys] for change, _ in jumps])
    rates = np.array([rate for _, rate in jumps], dtype=float)
    new_cases = np.maximum(steps @ np.isin(keys, infected), 0)
    return rates @ steps, (steps.T * rates) @ steps, rates @ new_cases


def outcome(document, events, scenario):
    if scenario.refusal:
        return "refused"
    draw, keys = random.Random(0), list(document["initial"])
    point = {key: size * draw.uniform(1, 9) for key, size in document["initial"].items()}
    point |= scenario.parameters
    for key, text in document["definitions"].items():
        point[key] = eval(text, {}, point)
    true = [(event.change, eval(event.rate, {}, point)) for event in events]
    read = [(event.change, float(evaluate(event.rate, point))) for event in scenario.events]
    wanted, found = (moments(jumps, keys, document["infected"]) for jumps in (true, read))
    assert min(rate for _, rate in read) > 0
    assert found[0] == pytest.approx(wanted[0], rel=1e-7, abs=1e-6)
    if all(np.allclose(a, b, rtol=1e-7, atol=1e-6) for a, b in zip(wanted, found, strict=True)):
        return "same, with a note" if scenario.notes else "same"
    rates = defaultdict(float)
    for change, rate in true:
        rates[frozenset(change.items())] += rate
    wrong = [
        event.move
        for event, (change, rate) in zip(scenario.events, read, strict=True)
        if not np.isclose(rate, rates[frozenset(change.items())])
    ]
    ends = [f"{a}{move}{b}" for move in wrong for a in ("(", ", ") for b in (")", ",")]
    is_named = any(end in note for end in ends for note in scenario.notes)
    return "differs, with a note" if is_named else "differs silently"


def trips(seeds, style):
    for seed in seeds:
        if found := written(draw_model(seed), style):
            scenario = hs.load(found[0])
            yield seed, outcome(*found, scenario), scenario


@pytest.mark.parametrize("style", ["expanded", "factored", "abbreviated", "total"])
def test_models_with_named_rates_are_read_rightly_and_without_needless_notes(style):
    for seed, found, scenario in trips(range(15 if style == "total" else 40), style):
        assert found.startswith("same"), (seed, found)
        needed = ("as a total", "as events of several people")
        assert [n for n in scenario.notes if not any(kind in n for kind in needed)] == [], seed


def test_plain_numbers_never_differ_silently():
    found = {seed: found for seed, found, _ in trips(range(40), "numbers")}
    assert [seed for seed in found if found[seed] in ("differs silently", "refused")] == []


def test_a_wrong_reading_is_seen():
    document, events = written(draw_model(0), "factored")
    move = next(event for event in events if len(event.change) > 1)
    apart = [
        type(move)({k: n}, move.coefficient, move.person, move.force)
        for k, n in move.change.items()
    ]
    others = [event for event in events if event is not move]
    assert outcome(document, others + apart, hs.load(document)) == "differs silently"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for style in STYLES:
        print(style, dict(Counter(found for _, found, _ in trips(range(int(sys.argv[1])), style))))
