"""The ODE that events imply, and where that differs from the equations."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import Expr, name, num, substitute, total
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
    for key, implied in drift(events, list(equations)).items():
        sides = (substitute(tree, expansions) for tree in (equations[key], implied))
        typed, parts = (
            [evaluate(p, points) for p in (s.args if s.op == "+" else [s])] for s in sides
        )
        with np.errstate(all="ignore"):
            size = sum(map(np.abs, [*typed, *parts]))
            differs = np.any(np.abs(sum(typed) - sum(parts)) > 1e-8 * size + 1e-300)
        if differs:
            yield key, f"does not agree with [events], which give: {str(implied)[:300]}"
