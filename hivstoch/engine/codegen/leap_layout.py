"""Lays a system out for the tau-leap: the tape of its hazards, and who changes what."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from hivstoch.engine.codegen.layout import Layout, constant_index, is_constant
from hivstoch.engine.codegen.tape import Program, ragged
from hivstoch.engine.kernels.job import CLOCK
from hivstoch.engine.kernels.leap.job import Leap
from hivstoch.engine.kernels.primitives.simd import LANES
from hivstoch.engine.kernels.primitives.structs import aligned
from hivstoch.expressions.tree import COMPARISONS, ONE, ZERO, Expr, call, name, walk
from hivstoch.model.elements import Event
from hivstoch.model.system import System
from hivstoch.model.transforms.coupling import side_rates

_SWITCHES = frozenset({*COMPARISONS, "min", "max", "abs"})
_CURVES = frozenset({"^", "exp", "log", "sqrt", "tanh", "sin", "cos", "floor", "ceil"})
_BESIDE_VALUES = ("influence", "slope", "variance", "turnover")
_FOR_CELLS = ("exit_hazard", "is_fast", "saved")
_FOR_OUTPUTS = (
    *("hazard", "weight", "extra_slope", "rate", "critical_rate", "critical_slope", "is_critical"),
    *("stage_hazard", "fired"),
)


class LeapLayout(Layout):
    """A Layout, which serves the exact steps, and the tables of a `Leap`."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        system = self.system
        rates = [event.rate for event in system.events]
        self._pairs = []
        for j in range(len(rates) - 2):
            if max(self.timed[j : j + 3]) < 2 and (sides := side_rates(system.events[j : j + 3])):
                self._pairs.append(j)
                rates[j : j + 3] = ZERO, *sides
        inside = list(map(self.windows.within_window, rates))
        pairs = list(map(self._source_and_hazard, system.events, inside))
        self._sources = [count for count, _ in pairs]
        self._bounded = [hazard for _, hazard in pairs] + self._distances(inside)
        self._pulses = [j for j, timing in enumerate(self.timed) if timing == 2]
        self._trees = [*self._bounded, *self.monitored, *self.conditions]
        self._trees += [self.bounds[j] for j in self._pulses]
        read = set().union(*(tree.names for tree in self._trees)) - {*self.names, "t"}
        self._constants = {
            key: name(key) if is_constant(name(key)) else self.prepared(name(key))
            for key in sorted(read)
        }

    @property
    def height(self) -> int:
        return self.lane_height

    def _source_and_hazard(self, event: Event, rate: Expr) -> tuple[Expr, Expr]:
        if rate == ZERO:
            return self.one, ZERO
        for key, needed in event.reactants:
            if needed == 1 == -event.change.get(key, 0) and (rest := _divided(rate, name(key))):
                return self.split_rate(event, call("*", name(key), rest), {key})
        return self.split_rate(event, rate, ())

    def _of_state(self, trees: Sequence[Expr], ops: frozenset[str]) -> list[Expr]:
        """Return the parts of `trees` that apply one of `ops` to something that reads the state."""
        nodes = walk(*(tree for tree in trees if tree.ops & ops))
        return [node for node in nodes if node.op in ops and not node.names.isdisjoint(self.row)]

    def _distances(self, rates: list[Expr]) -> list[Expr]:
        """Return the distance to each jump or kink in a rate or trigger, which no leap crosses."""
        found: dict[Expr, None] = {}
        for node in self._of_state([*rates, *self.conditions], _SWITCHES):
            sides = (*node.args, ZERO) if node.op == "abs" else node.args
            gaps = (left - right for left, right in combinations(sides, 2))
            found |= dict.fromkeys(gap for gap in gaps if not gap.names.isdisjoint(self.row))
        for total, thresholds in zip(self.monitored, self.thresholds, strict=True):
            found |= dict.fromkeys([total, *(total - threshold for threshold in thresholds)])
        return list(found)

    def _position(self, node: Expr) -> int:
        return self.fields + constant_index(node) if is_constant(node) else self.row[node.id]

    @cached_property
    def _program(self) -> Program:
        """Made on first use, when the tables for the exact steps have added their constants."""
        positions = {key: self._position(node) for key, node in self._constants.items()}
        inputs = self.fields + self.constant_count
        return Program(self._trees, positions | self.row | {"t": CLOCK}, inputs, [*self.names, "t"])

    @cached_property
    def _tables(self) -> dict[str, Any]:
        system, program, one = self.system, self._program, self._position(self.one)
        cell = {key: k for k, key in enumerate((*system.compartments, *system.counters))}
        changers: list[dict[int, int]] = [{} for _ in cell]
        exits: list[list[int]] = [[] for _ in cell]
        guarded, batched = set(), set()
        changes = [{k: step for k, step in change.items() if step} for change in system.changes]
        for j, (event, source, change) in enumerate(
            zip(system.events, self._sources, changes, strict=True)
        ):
            for key, step in change.items():
                changers[cell[key]][j * LANES] = step
            if source != self.one:
                exits[cell[source.id]].append(j * LANES)
            taken = (key for key in change if change[key] < 0 and key in self.people)
            guarded |= {*dict(event.reactants), *taken} - {source.id}
        for change in changes:
            entered = {key: step for key, step in change.items() if step > 0 and exits[cell[key]]}
            batched |= set(entered) if sum(entered.values()) > 1 else set()
        if self._pairs:  # limiting exits, and passing people through, would draw the sides apart
            guarded |= {source.id for source in self._sources}
        never_fast = guarded | batched
        is_paired = np.isin(np.arange(len(changes)), np.add.outer(self._pairs, [1, 2]))
        moving, is_moving = program.moved_by([self.row[key] for key in cell])
        outputs = program.outputs * LANES
        has_curves = self._of_state(self._bounded, _CURVES)
        curved = {k for k, tree in enumerate(self._bounded) if has_curves and tree.ops & _CURVES}
        sampled = sorted(curved | {k for k, tree in enumerate(self._bounded) if "t" in tree.names})
        read = set().union(*{tree.names for tree in (*self._bounded, *self._sources)})
        pulses = zip(self._pulses, outputs[len(outputs) - len(self._pulses) :], strict=True)
        return {
            "events": len(changes),
            "distances": len(self._bounded) - len(changes),
            "cells": len(cell),
            "first_cell": self.first_count * LANES,
            "first_constant": self.fields * LANES,
            "one": one * LANES,
            "output": outputs,
            "samples": len(sampled),
            "sampled": np.array(sampled, np.int64),
            "sampled_cells": len(cell) * bool(curved),
            "pulses": len(self._pulses),
            "pulse": np.array(list(pulses), np.int64),
            "moving_instructions": len(moving),
            "moving": moving,
            "is_moving": is_moving,
            "source": np.array([self._position(s) * LANES for s in self._sources], np.int64),
            "pairs": len(self._pairs),
            "pair": np.array(self._pairs, np.int64) * LANES,
            "is_paired": is_paired.astype(np.int64),
            **ragged("changed", [[self.row[key] * LANES for key in change] for change in changes]),
            "changed_by": np.array([step for c in changes for step in c.values()], float),
            "largest_step": max((abs(step) for c in changes for step in c.values()), default=0),
            **ragged("changer", [list(some) for some in changers]),
            "changer_step": np.array([step for some in changers for step in some.values()], float),
            **ragged("exit", exits),
            "is_read": np.array([key in read for key in cell], np.int64),
            "can_be_fast": np.array([key not in never_fast for key in cell], np.int64),
            "is_guarded": np.array([key in guarded for key in cell], np.int64),
        }

    def leap(self, rows: int) -> Leap:
        """Return a Leap with its own work arrays, so that each thread can have one."""
        program, tables = self._program, self._tables
        sizes = dict.fromkeys(_BESIDE_VALUES, program.size)
        sizes |= dict.fromkeys(_FOR_CELLS, self._position(self.one) + 1)
        sizes |= dict.fromkeys(_FOR_OUTPUTS, len(self._bounded))
        sizes["partials"] = 2 * tables["moving_instructions"]
        return Leap(
            **program.lane_fields(aligned(program.size, LANES)),
            **tables,
            row_rate=max(rows, 1) / (self.system.until - self.system.start),
            **{key: aligned(size, LANES, zeroed=True) for key, size in sizes.items()},
        )


def _divided(tree: Expr, count: Expr) -> Expr | None:
    """Return `tree` over `count`, if each of its terms has that factor."""
    if tree in (count, ZERO):
        return ONE if tree == count else ZERO
    if count.id not in tree.names:
        return None
    args = list(tree.args)
    if tree.op in ("+", "neg", "if"):
        for k in range(tree.op == "if", len(args)):
            if not (part := _divided(args[k], count)):
                return None
            args[k] = part
        return call(tree.op, *args)
    for k in range({"*": len(args), "/": 1}.get(tree.op, 0)):
        if part := _divided(args[k], count):
            return call(tree.op, *args[:k], part, *args[k + 1 :])
    return None
