"""The autonomous system as one parameter varies, with everything that depends on that parameter."""

import math
from collections.abc import Mapping
from dataclasses import replace
from graphlib import TopologicalSorter

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse
from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem, freeze


class Variation:
    """Changes the value that the parameter `key` has at `time`. The events stay as they are.

    If the parameter changes over time, its earlier values change in proportion. That matters where
    a start value or an action has read them.
    """

    def __init__(self, scenario: Scenario, system: System, time: float, key: str) -> None:
        self._key, self._time = key, time
        self._history = scenario.expansions.get(key, name(key))
        self._is_constant = self._history.names.isdisjoint(system.varying)
        self.value = constant(self._history, system.parameters_in_force(time))
        if key in scenario.expansions:  # it is made of others, so give it a value of its own
            scenario = scenario.set({key: self.value})
            system = flatten(scenario)
        self._scenario = scenario
        self._system = system.lasting(time) if time > system.until and system.assigned else system
        self._autonomous = freeze(system, time)
        self._starts, moved = {}, {key}
        for other, tree in _start_formulas(scenario, system).items():
            if other != key and not moved.isdisjoint(tree.names):
                self._starts[other] = tree
                moved.add(other)
        self._waits = [
            substitute(tree, scenario.expansions)
            for event in scenario.events
            if event.wait
            for tree in event.wait.arguments().values()
        ]
        self._moves_start_or_wait = not moved.isdisjoint(scenario.initial) or any(
            not moved.isdisjoint(tree.names) for tree in self._waits
        )
        readers = [event.rate for event in system.events]
        readers += [tree for action in system.actions for tree in action.set.values()]
        self.is_used = self._moves_start_or_wait or any(moved & tree.names for tree in readers)

    def at(self, value: float) -> AutonomousSystem:
        """Return the system at another value, or raise an InputError if that is not allowed."""
        scenario, system, key = self._scenario, self._system, self._key
        history = self._history_at(value)
        values = {**scenario.parameters, **scenario.initial, "t": system.start}
        values[key] = constant(history, values)
        for other, tree in self._starts.items():
            values[other] = constant(tree, values)
        autonomous = self._rebuilt(values) if self._moves_start_or_wait else self._autonomous
        starts = {other: values[other] for other in self._starts if other in system.parameters}
        actions = tuple(
            replace(
                action,
                set={
                    k: v if k == key else substitute(v, {key: history})
                    for k, v in action.set.items()
                },
            )
            for action in system.actions
        )
        varied = replace(system, parameters={**system.parameters, **starts}, actions=actions)
        return autonomous.with_parameters(varied.parameters_in_force(self._time) | {key: value})

    def _history_at(self, value: float) -> Expr:
        """Return the parameter at any earlier time, given that it is `value` now."""
        if self._is_constant:
            return num(value)
        if self.value:
            return self._history * (value / self.value)
        return call("if", call("==", self._history, ZERO), num(value), self._history)

    def _rebuilt(self, values: Mapping[str, float]) -> AutonomousSystem:
        scenario = self._scenario
        initial = {key: values[key] for key in scenario.initial}
        waits = (constant(tree, values) for tree in self._waits)
        if not (
            all(0 <= n < math.inf for n in initial.values())
            and all(0 < n < math.inf for n in waits)
        ):
            raise InputError("A start value or a wait is out of its range.")
        parameters = {key: values[key] for key in scenario.parameters}
        return freeze(
            flatten(replace(scenario, parameters=parameters, initial=initial)), self._time
        )


def _start_formulas(scenario: Scenario, system: System) -> dict[str, Expr]:
    """What is worked out once at the start, in order of dependency.

    That is the compartments, and the parameters that an action may set later.
    """
    trees = dict(scenario.starts)
    known = {*scenario.parameters, *scenario.initial, *scenario.definitions, "t"}
    assigned = {key for action in scenario.actions for key in action.set}
    for key, entry in scenario.document.get("parameters", {}).items():
        text = entry.get("value") if isinstance(entry, dict) else entry
        if isinstance(text, str) and key in assigned and key not in system.schedules:
            trees[key] = substitute(parse(text, known), scenario.expansions)
    order = TopologicalSorter({key: tree.names for key, tree in trees.items()}).static_order()
    return {key: trees[key] for key in order if key in trees}
