"""Actions, applied to many replicates at once. Every solver, the ODE too, goes through here."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hivstoch.errors import InputError
from hivstoch.model import limits
from hivstoch.model.evaluate import evaluate
from hivstoch.model.parts import Action
from hivstoch.model.system import System

_MOST_ROUNDS = 1000  # of actions setting one another off within one instant
Values = Mapping[str, Any]


class Triggers:
    """The conditions of a system's actions. `held` is whether each was true when last tested."""

    def __init__(self, system: System) -> None:
        self._timed = [action for action in system.actions if action.when is None]
        self._actions = [action for action in system.actions if action.when is not None]
        self.conditions = [action.when for action in system.actions if action.when is not None]

    def initial(self, count: int) -> np.ndarray:
        held = np.array([not action.fire_at_start for action in self._actions], dtype=bool)
        return np.repeat(held[:, None], count, axis=1)

    def test(self, values: Values, count: int) -> np.ndarray:
        truths = np.empty((len(self.conditions), count), dtype=bool)
        for row, condition in zip(truths, self.conditions, strict=True):
            row[:] = evaluate(condition, values) != 0
        return truths

    def run(
        self,
        values: Callable[[], Values],
        apply: Callable[[Action, np.ndarray], None],
        held: np.ndarray,
        time: float | None,
    ) -> None:
        """Apply the actions due at `time`, then those whose conditions have turned true.

        Actions run in the order of the file, each seeing what those before it did. `apply` gets
        the action and which replicates it is for. `held` is brought up to date in place.
        """
        count = held.shape[1]
        for action in self._timed:
            if action.at == time:
                apply(action, np.ones(count, dtype=bool))
        for _ in range(_MOST_ROUNDS):
            truths = self.test(values(), count)
            turned = truths & ~held
            held[:] = truths
            if not turned.any():
                return
            for action, chosen in zip(self._actions, turned, strict=True):
                if chosen.any():
                    apply(action, chosen)
        labels = [a.label for a, chosen in zip(self._actions, turned, strict=True) if chosen.any()]
        now = np.broadcast_to(values()["t"], count)[turned.any(axis=0)][0]
        raise InputError(
            f"At t = {now:.6g}, triggers set each other off for ever, among them "
            f"{' and '.join(labels)}. Change them so that they do not undo one another."
        )


def new_values(
    system: System, action: Action, values: Values, count: int, *, whole: bool
) -> dict[str, np.ndarray]:
    """What `action` sets, checked. With `whole`, counts must be whole numbers of people."""
    found = {}
    for key, tree in action.set.items():
        value = np.broadcast_to(evaluate(tree, values, snap=True), count).astype(float)
        rules = [(np.isfinite(value), "which is not a finite number. Check its expression")]
        if key in system.initial:
            nearest = np.round(value) + 0.0
            rules.append((value >= -1e-9, "a negative count. Use max(0, ...) to stop at zero"))
            if whole:
                is_whole = np.isclose(value, nearest, rtol=1e-13, atol=1e-9)
                rules.append((is_whole, "a fractional count. Use floor(...) to make it whole"))
                rules.append((value <= limits.COUNT, "more than can be counted exactly"))
        for is_sound, problem in rules:
            if not is_sound.all():
                first = int(np.argmin(is_sound))
                now, bad = np.broadcast_to(values["t"], count)[first], value[first]
                raise InputError(
                    f"At t = {now:.6g}, {action.label} sets {key} to {bad:.12g}, {problem}."
                )
        found[key] = nearest if whole and key in system.initial else value
    return found
