"""The autonomous system as one parameter varies, with everything that depends on that parameter."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from graphlib import TopologicalSorter
from itertools import pairwise

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse
from hivstoch.expressions.rounding import ROUNDINGS
from hivstoch.expressions.tree import ZERO, Expr, call, name, num, substitute
from hivstoch.model.elements import Schedule
from hivstoch.model.flatten import flatten
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem, freeze


class Variations:
    """Makes the `Variation` of each parameter at `time`, and holds the work that they share."""

    def __init__(self, scenario: Scenario, system: System, time: float) -> None:
        self.scenario, self.time = scenario, time
        self.system = system.lasting(time) if time > system.until and system.assigned else system
        self.autonomous = freeze(system, time)
        self.starts = _start_formulas(scenario, system)
        self.waits = [
            substitute(tree, scenario.expansions)
            for event in scenario.events
            if event.wait
            for tree in event.wait.arguments().values()
        ]
        self.schedules = {
            key: schedule.rewritten(lambda tree: substitute(tree, scenario.expansions))
            for key, schedule in scenario.schedules.items()
        }
        self.schedules_using: dict[str, list[str]] = {}
        for key, schedule in self.schedules.items():
            for used in call("+", *schedule.formulas[0], *schedule.formulas[1]).names:
                self.schedules_using.setdefault(used, []).append(key)
        readers = [event.rate for event in system.events]
        readers += [tree for action in system.actions for tree in action.set.values()]
        self.read = frozenset[str]().union(*{tree.names for tree in readers})
        self._in_force = system.parameters_in_force(time)
        self._freed, self._cells = cache(self._with_own_values), cache(self._independent_cells)

    def value(self, key: str) -> float:
        return constant(self.scenario.expansions.get(key, name(key)), self._in_force)

    def of(self, key: str) -> "Variation":
        history, family = self.scenario.expansions.get(key, name(key)), self.family(key)
        is_constant = history.names.isdisjoint(self.system.varying)
        shared = self._freed(family) if family else self
        return Variation(shared, key, self.value(key), None if is_constant else history)

    def family(self, key: str) -> tuple[str, ...]:
        """Return the parameters that get values of their own, if `key` is made of others."""
        if key not in self.scenario.expansions:
            return ()
        return (self._cells(bare(key)) if key != bare(key) else ()) or (key,)

    def _with_own_values(self, keys: tuple[str, ...]) -> "Variations":
        scenario = self.scenario.set({key: self.value(key) for key in keys})
        return Variations(scenario, flatten(scenario), self.time)

    def _independent_cells(self, word: str) -> tuple[str, ...]:
        """Return the cells of `word` that are formulas, unless one may be made of another."""
        scenario, seen, fresh = self.scenario, set[str](), {word}
        while fresh:
            fresh = set().union(*(self._mentions.get(each, ()) for each in fresh)) - seen
            seen |= fresh
        cells = (key for key in scenario.parameters if bare(key) == word)
        return () if word in seen else tuple(key for key in cells if key in scenario.expansions)

    @cached_property
    def _mentions(self) -> dict[str, set[str]]:
        """The words in the formulas of each parameter and definition, by its bare name."""
        found: dict[str, set[str]] = {}
        for section in ("parameters", "definitions"):
            for key, entry in self.scenario.document.get(section, {}).items():
                text = str(entry.get("value") if isinstance(entry, dict) else entry)
                found.setdefault(bare(key), set()).update(re.findall(r"[^\W\d]\w*", text))
        return found


class Variation:
    """Changes the value that the parameter `key` has at `time`. The events stay as they are.

    If the parameter changes over time, its earlier values change in proportion. That matters where
    a start value or an action has read them.
    """

    def __init__(self, shared: Variations, key: str, value: float, history: Expr | None) -> None:
        self._key, self.value, self._history = key, value, history
        self._scenario, self._system, self._time = shared.scenario, shared.system, shared.time
        self._autonomous, self._waits = shared.autonomous, shared.waits
        self._schedules = {k: shared.schedules[k] for k in shared.schedules_using.get(key, ())}
        self._starts, moved = {}, {key, *self._schedules}
        for other, tree in shared.starts.items():
            if other != key and not moved.isdisjoint(tree.names):
                self._starts[other] = tree
                moved.add(other)
        self._moves_wait = any(not moved.isdisjoint(tree.names) for tree in self._waits)
        self._moves_start_or_wait = self._moves_wait or not moved.isdisjoint(self._scenario.initial)
        self.is_used = self._moves_start_or_wait or not moved.isdisjoint(shared.read)

    def at(self, value: float) -> AutonomousSystem:
        """Return the system at another value, or raise an InputError if that is not allowed."""
        scenario, system, key = self._scenario, self._system, self._key
        history = self._history_at(value)
        values = {**scenario.parameters, **scenario.initial, "t": system.start}
        values[key] = constant(history, values)
        schedules = {other: _evaluated(each, values) for other, each in self._schedules.items()}
        values |= {other: float(each.at(system.start)) for other, each in schedules.items()}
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
        varied = replace(
            system,
            parameters={**system.parameters, **starts},
            schedules={**system.schedules, **schedules},
            actions=actions,
        )
        return autonomous.with_parameters(varied.parameters_in_force(self._time) | {key: value})

    def _history_at(self, value: float) -> Expr:
        """Return the parameter at any earlier time, given that it is `value` now."""
        if self._history is None:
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
        if not self._moves_wait and all(t.ops.isdisjoint(ROUNDINGS) for t in self._starts.values()):
            staged, scale = self._autonomous, scenario.settings.scale
            moved = {staged.stages[k][0]: initial[k] * scale for k in self._starts if k in initial}
            system = replace(staged.system, initial={**staged.system.initial, **moved})
            return replace(staged, system=system)
        parameters = {key: values[key] for key in scenario.parameters}
        return freeze(
            flatten(replace(scenario, parameters=parameters, initial=initial)), self._time
        )


def _evaluated(schedule: Schedule, values: Mapping[str, float]) -> Schedule:
    """Return the schedule with the numbers that its formulas have at these values."""
    times, levels = (tuple(constant(tree, values) for tree in some) for some in schedule.formulas)
    if not (all(map(math.isfinite, times + levels)) and all(a < b for a, b in pairwise(times))):
        raise InputError("A schedule has times that do not rise, or a number that is not finite.")
    return replace(schedule, times=times, values=levels)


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
