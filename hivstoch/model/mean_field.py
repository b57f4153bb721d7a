"""The ODE that events imply, and where that differs from the equations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from hivstoch.expressions.evaluate import evaluate_all
from hivstoch.expressions.tree import Expr, call, name, num, substitute, total
from hivstoch.model.elements import Event


def drift(events: Sequence[Event], compartments: Sequence[str]) -> dict[str, Expr]:
    """The ODE that `events` imply."""
    terms: dict[str, list[Expr]] = {key: [] for key in compartments}
    for event in events:
        rate = event.rate
        if event.wait:
            rate = name(event.reactants[0][0]) / event.wait.mean
        for key, step in event.change.items():
            terms[key].append(num(abs(step)) * rate if step > 0 else -(num(-step) * rate))
    return {key: total(parts) for key, parts in terms.items()}


def disagreements(
    equations: Mapping[str, Expr],
    events: Sequence[Event],
    expansions: Mapping[str, Expr],
    values: Mapping[str, float],
) -> Iterator[tuple[str, str]]:
    """The equations that the events do not add up to, tried at states and times of all sizes."""
    random = np.random.default_rng(0)
    points = {key: (value or 0.5) * random.uniform(0.5, 1, 32) for key, value in values.items()}
    points |= {key: 10 ** random.uniform(0, 6, 32) for key in equations}
    points["t"] = values["t"] + 10 ** random.uniform(-2, 3, 32)
    implied = drift(events, list(equations))
    sides = [side for key in implied for side in (equations[key], implied[key])]
    summands = [side.args if side.op == "+" else (side,) for side in sides]
    flat = substitute(call("+", *(part for some in summands for part in some)), expansions)
    found = iter(evaluate_all(flat.args, points))
    sampled = [list(islice(found, len(some))) for some in summands]
    for key, typed, parts in zip(implied, sampled[::2], sampled[1::2], strict=True):
        with np.errstate(all="ignore"):
            size = sum(map(np.abs, [*typed, *parts]))
            differs = np.any(np.abs(sum(typed) - sum(parts)) > 1e-8 * size + 1e-300)
        if differs:
            yield key, f"does not agree with [events], which give: {str(implied[key])[:300]}"


def wandering_sum(
    equations: Mapping[str, Expr], expansions: Mapping[str, Expr], values: Mapping[str, float]
) -> list[str]:
    """A note if the equations are for proportions, and keep their sum at 1 only on average."""
    if len(equations) < 2 or not math.isclose(sum(values[key] for key in equations), 1):
        return []
    shares = np.random.default_rng(0).dirichlet(np.ones(len(equations)), 2).T * [1, 2]
    trees = substitute(call("+", *equations.values()), expansions).args
    changes = np.array(
        np.broadcast_arrays(
            *evaluate_all(trees, {**values, **dict(zip(equations, shares, strict=True))}), shares[0]
        )[:-1]
    )
    is_steady = np.abs(changes.sum(axis=0)) <= 1e-9 * np.abs(changes).sum(axis=0)
    if not is_steady[0] or is_steady[1]:
        return []
    return [
        "The equations are for proportions, but keep their sum at 1 only because it starts there. "
        "In a simulation births and deaths are independent, so the sum will wander. To hold it, "
        "make each death a move in the [events] that `show --events` prints."
    ]
