"""A system as kernels see it: rows of state, a table of constants, and rates in terms of both.

Whatever is constant within a time window is worked out here and becomes a name "c.0", "c.1", ...
Kernels then depend on the model's structure only, and changing a value compiles nothing.
"""

import math
from collections.abc import Mapping

import numpy as np

from hivstoch.engine.kernels.job import ENDED
from hivstoch.engine.time_signs import with_time_signs
from hivstoch.engine.time_windows import find_windows
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.intervals import Enclosure
from hivstoch.expressions.tree import (
    COMPARISONS,
    LOGICAL,
    ZERO,
    Expr,
    call,
    factors,
    name,
    num,
    product,
    rewrite,
    total,
    walk,
)
from hivstoch.model.elements import Event
from hivstoch.model.monitored_totals import with_seeding_flags
from hivstoch.model.system import MonitoredTotal, System

_SLACK = 1 + 1e-12  # on a bound, for libraries whose exp and sin differ in the last place
_NEVER = 1e300
_PLAIN = LOGICAL | {"name", "+", "*", "/", "neg", "min", "max", "abs", "if"}
Thresholds = Mapping[
    str, tuple[float, float]
]  # a replicate stops when a watch is at or past either


class Layout:
    """`system` is the given one with the parameters, schedules and actions that kernels need."""

    def __init__(self, system: System) -> None:
        system, self.flags = with_seeding_flags(system)
        constant_parameters = {
            k: v for k, v in system.parameters.items() if k not in system.varying
        }
        self.system = system = with_time_signs(system, constant_parameters)
        self.names = (*system.compartments, *system.counters, *system.assigned)
        triggers = [action for action in system.actions if action.when is not None]
        self.first_count = ENDED + len(system.monitored) + len(triggers)
        self.fields = self.first_count + len(self.names)
        self.row = {key: self.first_count + k for k, key in enumerate(self.names)}
        trees = [event.rate for event in system.events] + [a.when for a in triggers if a.when]
        self.line = find_windows(system, trees, constant_parameters)
        self._columns: list[np.ndarray] = []
        self._hoisted: dict[tuple[Expr, bool], Expr] = {}
        self._signs: dict[Expr, bool] = {}
        self.thresholds = [
            [self._constant(bar) for bar in (-_NEVER, _NEVER)] for _ in system.monitored
        ]
        self.one = self._constant(1.0)
        self.watched = [self._watched(key, watch) for key, watch in system.monitored.items()]
        inside = [self.line.within_window(event.rate) for event in system.events]
        self.timed = [self._timing(tree) for tree in inside]
        bound = Enclosure(self.never_negative)
        self.rates, self.bounds = [], []
        for event, tree, timed in zip(system.events, inside, self.timed, strict=True):
            self.rates.append(self._rate(event, tree))
            self.bounds.append(
                self._rate(event, bound(tree)[1] * _SLACK) if timed else self.rates[-1]
            )
        self.conditions = [self._condition(a.when, a.label) for a in triggers if a.when]
        self.gaps = self._gaps(inside)

    def constants(self, thresholds: Thresholds) -> np.ndarray:
        """The table of constants, window by constant."""
        table = np.column_stack(self._columns)
        for position, key in enumerate(self.system.monitored):
            if key in thresholds:
                table[:, 2 * position : 2 * position + 2] = np.clip(
                    thresholds[key], -_NEVER, _NEVER
                )
        return table

    def prepared(self, tree: Expr) -> Expr:
        """Any other expression of the system, as a kernel can read it."""
        return self._hoist(self.line.within_window(tree))

    def _watched(self, key: str, watch: MonitoredTotal) -> Expr:
        weighted = watch.among or tuple(watch.expiry)
        terms = [total(name(member) for member in watch.members if member not in weighted)]
        terms += [self._constant(watch.weight(k, self.line.edges)) * name(k) for k in weighted]
        return total([*terms, *([name(self.flags[key])] if key in self.flags else [])])

    def _constant(self, values: float | np.ndarray) -> Expr:
        self._columns.append(np.broadcast_to(values, self.line.edges.shape) + 0.0)
        return name(f"c.{len(self._columns) - 1}")

    def _values(self, node: Expr) -> np.ndarray | None:
        """The values over the windows, if `node` is constant within each."""
        if is_constant(node):
            return self._columns[constant_index(node)]
        if node.names <= self.line.constant_names:
            return np.asarray(evaluate(node, self.line.values, snap=True))
        return None

    def _hoist(self, tree: Expr, *, as_typed: bool = False) -> Expr:
        """`as_typed` keeps every rounding as it is, so that a kernel agrees with `evaluate`."""
        known = self.line.constant_names

        def rule(node: Expr) -> Expr | None:
            if node.names <= known:
                if (node, as_typed) not in self._hoisted:
                    values = evaluate(node, self.line.values, snap=not as_typed)
                    self._hoisted[node, as_typed] = self._constant(values)
                return self._hoisted[node, as_typed]
            if node.op == "^" and node.args[1] in (num(2), num(3)) and not as_typed:
                return call("*", *[rewrite(node.args[0], rule)] * int(node.args[1].value))
            fixed = [arg for arg in node.args if arg.names <= known]
            if node.op == "*" and len(fixed) > 1 and not as_typed:
                return rewrite(
                    call("*", call("*", *fixed), *(a for a in node.args if a not in fixed)), rule
                )
            return None

        return rewrite(tree, rule)

    def _rate(self, event: Event, tree: Expr) -> Expr:
        """The rate as one constant times the rest, and zero without the people it takes."""
        above, below = factors(tree)
        fixed, moving = (
            [
                [f for f in side if (f.names <= self.line.constant_names) == wanted]
                for side in (above, below)
            ]
            for wanted in (True, False)
        )
        coefficient = self._hoist(call("/", product(fixed[0]), product(fixed[1])))
        rate = product([coefficient, *map(self._hoist, moving[0])])
        rate = rate / product(map(self._hoist, moving[1]))
        tests = [
            call(">=", name(key), num(count))
            for key, count in event.reactants
            if not (count == 1 and name(key) in moving[0] and self.is_bounded(rate))
        ]
        if not tests:
            return rate
        return call("if", call("and", *tests) if len(tests) > 1 else tests[0], rate, ZERO)

    def is_bounded(self, tree: Expr) -> bool:
        """True only if no state and no window can make `tree` infinite or NaN."""
        return self._largest(tree) < 1e290

    def _largest(self, node: Expr) -> float:
        values, op = self._values(node), node.op
        if values is not None:
            return float(np.nan_to_num(np.abs(values).max(), nan=np.inf, posinf=np.inf))
        if op == "name":
            return np.inf if node.id in self.system.assigned else 1e18
        sizes = [max(self._largest(arg), 1.0) for arg in node.args]
        if op in ("/", "^", "exp", "log", "sqrt"):
            return np.inf
        return math.prod(sizes) if op == "*" else sum(sizes)

    def never_negative(self, node: Expr) -> bool:
        """True only if no state and no window can make `node` negative."""
        if node not in self._signs:
            values, op = self._values(node), node.op
            if values is not None:
                known = bool(np.all(values >= 0))
            elif op in ("+", "*", "/", "min", "if"):
                known = all(map(self.never_negative, node.args[op == "if" :]))
            elif op in ("max", "^"):
                known = any(map(self.never_negative, node.args[: 1 if op == "^" else None]))
            else:
                known = node.id in self.system.initial or op in LOGICAL | {"exp", "abs", "sqrt"}
            self._signs[node] = known
        return self._signs[node]

    def _timing(self, tree: Expr) -> int:
        """0 if steady within a window, 2 if the windows may not resolve its pulses, else 1."""
        if "t" not in tree.names:
            return 0
        tangled = (n for n in walk(tree) if "t" in n.names and not self.line.is_of_time(n))
        return 1 + any(node.op not in _PLAIN for node in tangled)

    def _condition(self, when: Expr, label: str) -> Expr:
        inside = self.line.within_window(when if when.op in LOGICAL else call("!=", when, ZERO))
        if "t" in inside.names:
            raise InputError(
                f"The condition of {label} sets time, or a linear schedule, against something that "
                "differs between replicates, so it could turn true between events. Compare t with "
                "fixed values only, as in 't > 5 and I > 100', or use a step schedule."
            )
        return self._hoist(inside, as_typed=True)

    def _gaps(self, rates: list[Expr]) -> list[Expr]:
        """The distance to each threshold, in a rate or a condition, that a leap must not cross."""
        found: dict[Expr, None] = {}
        for node in walk(*map(self._hoist, rates), *self.conditions):
            if node.op in COMPARISONS and not node.names.isdisjoint(self.row):
                found[node.args[0] - node.args[1]] = None
        return list(found)


def is_constant(node: Expr) -> bool:
    return node.id.startswith("c.") and node.id[2:].isdigit()


def constant_index(node: Expr) -> int:
    return int(node.id[2:])
