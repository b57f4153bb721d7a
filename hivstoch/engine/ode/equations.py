"""The ODE's right-hand side, compiled to be smooth within one time window and set of switches."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hivstoch.engine.codegen.tape import TapeFunction, compiled_function, is_large
from hivstoch.engine.ode.switches import Switches
from hivstoch.engine.ode.vanishing import emptier, self_contained, without_cancellation
from hivstoch.engine.time_signs import with_time_signs
from hivstoch.engine.time_windows import find_windows
from hivstoch.expressions.empty_groups import with_zero_shares
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import LOGICAL, ZERO, Expr, name, rewriter, walk
from hivstoch.model.system import System

_LONG = 100  # nodes


@dataclass(frozen=True)
class _Hoisted:
    """Equations with their constant parts taken out as `names`, which `constants` computes."""

    derivatives: dict[str, Expr]
    names: list[str]
    reads: list[str]
    constants: Function


class Equations:
    """The right-hand side. Call `window` and then `hold` to set it up, and `rhs` to evaluate it.

    `parameters` is shared with the caller, whose actions change it.
    """

    def __init__(
        self, system: System, derivatives: Mapping[str, Expr], parameters: Mapping[str, float]
    ) -> None:
        self.keys, self._parameters = list(derivatives), parameters
        constant_parameters = {
            key: value for key, value in parameters.items() if key not in system.varying
        }
        self._system = with_time_signs(system, constant_parameters)
        self._trees = without_cancellation(
            list(derivatives.values()), system.infected, system.initial
        )
        conditions = self.plan(system.start)
        inside = [self._windows.within_window(tree) for tree in (*self._trees, *conditions)]
        self._reads = sorted(set().union(*(t.names for t in inside)) & self._windows.constant_names)
        self.switches = Switches(
            inside[: len(derivatives)], inside[len(derivatives) :], self.keys, self._reads
        )
        timed = [*self._trees, *(action.when for action in system.actions if action.when)]
        self.timing = _read_with_time(system, timed, self.keys) if system.assigned else set()
        self.is_large = is_large(inside)
        self._forms: dict[frozenset[int], _Hoisted] = {}
        self._functions: dict[tuple[Expr, ...], Function | TapeFunction] = {}
        self._closed: dict[tuple[object, ...], frozenset[str]] = {}

    def plan(self, now: float) -> list[Expr]:
        """Find the time windows from `now` onwards, and return the actions' conditions.

        Call it again whenever a parameter in `timing` changes.
        """
        system = with_time_signs(self._system, self._parameters)
        conditions = [action.when for action in system.actions if action.when]
        trees = [*self._trees, *conditions]
        self._windows = find_windows(replace(system, start=now), trees, dict(self._parameters))
        return conditions

    def window(self, now: float) -> tuple[list[float], float]:
        """Enter the time window that contains `now`, and return its constants and its end."""
        edges, values = self._windows.edges, self._windows.values
        index = int(np.searchsorted(edges, now, side="right")) - 1
        found = [
            float(values[key][index])
            if np.ndim(values[key])
            else self._parameters.get(key, values[key])
            for key in self._reads
        ]
        self._window = dict(zip(self._reads, map(float, found), strict=True))
        return list(self._window.values()), float(edges[min(index + 1, len(edges) - 1)])

    def hold(self, zeros: Collection[str]) -> frozenset[str]:
        """Fix the equations for the present window and signs.

        Returns those of `zeros` that nothing can raise. They are held at zero, since the solver's
        rounding would otherwise seed an epidemic in a population with no one infected.
        """
        sliding = frozenset(self.switches.sliding)
        if sliding not in self._forms:
            self._forms[sliding] = self._hoisted(self.switches.derivatives())
        self._form, known = self._forms[sliding], self._window | self.switches.locked_values()
        self._constants = self._form.constants([known[key] for key in self._form.reads])
        self._pattern = (sliding, *map(bool, self._constants))
        self._empty = self.self_contained(frozenset(zeros))
        self._function = self._compiled(self._form, self._empty)
        return self._empty

    def self_contained(self, keys: frozenset[str]) -> frozenset[str]:
        """The largest set of `keys` that stays at zero once it is there."""
        if (keys, self._pattern) not in self._closed:
            nonzero = dict(zip(self._form.names, map(bool, self._constants), strict=True))
            self._closed[keys, self._pattern] = self_contained(
                self._form.derivatives, keys, nonzero
            )
        return self._closed[keys, self._pattern]

    def _hoisted(self, trees: Sequence[Expr]) -> _Hoisted:
        variables, parts = frozenset([*self.keys, "t"]), dict[Expr, Expr]()

        def rule(node: Expr) -> Expr | None:
            if self.is_large and node.size > _LONG and node.ops.isdisjoint(LOGICAL):
                kept.append(node)  # the tape takes out its constants
                return node
            if node.op == "num" or not variables.isdisjoint(node.names):
                return None
            return parts.setdefault(node, name(f"c.{len(parts)}"))

        kept: list[Expr] = []
        derivatives = dict(zip(self.keys, map(rewriter(rule), trees), strict=True))
        within = sorted(set().union(*(node.names for node in kept)) - variables)
        found = [*parts, *map(name, within)]
        reads = sorted(set().union(*(part.names for part in found)))
        names = [*(constant.id for constant in parts.values()), *within]
        return _Hoisted(derivatives, names, reads, Function(found, reads))

    def _compiled(self, form: _Hoisted, empty: frozenset[str]) -> Function | TapeFunction:
        """A small model is compiled without its empty compartments; a large one has them masked."""
        self._mask = np.array([key not in empty for key in self.keys], dtype=float)
        zeros = frozenset() if self.is_large else empty
        key = (*form.derivatives.values(), *map(name, sorted(zeros)))
        names = [*self.keys, "t", *form.names]
        if key not in self._functions:
            without = emptier(zeros)
            trees = [ZERO if k in zeros else without(tree) for k, tree in form.derivatives.items()]
            self._functions[key] = (
                TapeFunction(trees, names, len(self.keys) + 1)
                if self.is_large
                else Function(trees, names)
            )
        return self._functions[key]

    def large_rhs(self, time: float, y: np.ndarray) -> np.ndarray:
        """`rhs` for a model that `is_large`, with no lists and no second attempt."""
        assert isinstance(self._function, TapeFunction)
        return self._function.at(np.append(y * self._mask, time), self._constants) * self._mask

    def rhs(self, values: list[float]) -> list[float]:
        """Return the derivatives, which may not be finite, given the state followed by the time."""
        if self.is_large:
            rhs = self.large_rhs(values[-1], np.array(values[:-1])).tolist()
        else:
            rhs = self._function(values + self._constants)
        if math.isfinite(sum(rhs)):
            return rhs
        # A locked sign can take a root or a logarithm past zero within a step, and so can rounding.
        values = [*(0.0 if -1e-9 < value < 0 else value for value in values[:-1]), values[-1]]
        if () not in self._functions:
            trees = [with_zero_shares(self._windows.within_window(t)) for t in self._trees]
            self._functions[()] = compiled_function(
                trees, [*self.keys, "t", *self._reads], len(values)
            )
        return self._functions[()]([*values, *self._window.values()])


def _read_with_time(system: System, trees: list[Expr], keys: Collection[str]) -> set[str]:
    """Return the parameters, set by actions, that appear in a function of time alone."""
    of_time, state = {"t", *system.schedules}, frozenset(keys)
    parts = (n for n in walk(*trees) if state.isdisjoint(n.names) and n.names & of_time)
    return set().union(*(node.names for node in parts)) & set(system.assigned)
