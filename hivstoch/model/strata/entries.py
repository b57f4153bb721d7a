"""Compiles the entry of one rule into a function that gives the ordinary entry of each cell."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.tree import ZERO
from hivstoch.expressions.written_numbers import is_missing
from hivstoch.model.distributions.observations import ARGUMENTS
from hivstoch.model.elements import move_text
from hivstoch.model.strata.formulas import Formulas
from hivstoch.model.strata.moves import MoveRule, Selection
from hivstoch.model.strata.rules import Family, Rule, RuleError, blaming
from hivstoch.model.strata.series import by_cell
from hivstoch.model.strata.subscripts import Binding

Entry = Callable[[Binding], Any]
_NUMERIC = ("times", "values", "mean", "sd", "shape", "mode", "low", "high", "interval")
_OUTPUT = ("outputs", "value")


class Entries:
    """An entry's expressions become trees. An event that cannot happen becomes None."""

    def __init__(self, formulas: Formulas, compartments: Mapping[str, Family]) -> None:
        self._formulas, self._strata, self._compartments = formulas, formulas.strata, compartments

    def compile(self, rule: Rule, family: Family) -> Entry:
        section = rule.path[0]
        with blaming(rule.path):
            if section in ("parameters", "initial"):
                return self._value(rule, family)
            if section == "events":
                return self._event(rule)
            if section == "outputs":
                return self._output(rule)
            if section == "observations":
                return self._observation(rule, family)
            if section == "schedules" and rule.free and "cells" in rule.entry:
                return self._schedule(rule, family)
            if section in ("schedules", "priors"):
                return self._table(rule, rule.entry, _NUMERIC)
            if rule.entry is False or isinstance(rule.entry, list):
                return lambda _: rule.entry
            return self._formulas.compile(rule.entry, rule.free)

    def _table(self, rule: Rule, table: Mapping[str, Any], keys: Sequence[str], *at: str) -> Entry:
        """Return `table` as an entry in which the values of `keys` are expressions."""
        formulas = {}
        for key in (key for key in keys if key in table):
            with blaming((*rule.path, *at, key)):
                in_output = rule.path[0] == "observations" or (rule.path[0], key) == _OUTPUT
                formulas[key] = self._formula(table[key], rule, in_output)
        return lambda binding: {**table, **{key: f(binding) for key, f in formulas.items()}}

    def _formula(self, value: Any, rule: Rule, in_output: bool) -> Entry:
        if not isinstance(value, list):
            return self._formulas.compile(value, rule.free, in_output=in_output)
        items = [self._formula(item, rule, in_output) for item in value]
        return lambda binding: [item(binding) for item in items]

    def _value(self, rule: Rule, family: Family) -> Entry:
        table = rule.entry if isinstance(rule.entry, dict) else {"value": rule.entry}
        if "value" not in table or table.keys() - {"value", "about", "read_as"}:
            raise InputError("needs either a `value` or a `file`.")
        axes = [(index, family.shape[place]) for index, place in rule.free.items()]
        value = self._nested(table["value"], rule, axes, ())
        if "read_as" not in table:
            return lambda binding: {"value": value(binding)}
        read_as = self._nested(table["read_as"], rule, axes, ())
        return lambda binding: {"value": value(binding), "read_as": read_as(binding)}

    def _nested(
        self, value: Any, rule: Rule, axes: Sequence[tuple[str, str]], outer: tuple[str, ...]
    ) -> Entry:
        """`axes` are the indices and strata still to be listed, within the levels in `outer`."""
        within = f" for {', '.join(outer)}" if outer else ""
        if not isinstance(value, list):
            if outer and axes:
                raise InputError(f"has one value{within}, where a list by {axes[0][1]} should be.")
            if not _is_formula(value):
                raise InputError(f"has {str(value)[:40]}{within}, where a number should be.")
            return self._formulas.compile(value, rule.free)
        if not axes:
            raise InputError(
                f"has a list{within}, where one value should be. A list is nested once for each "
                "index in the key."
            )
        index, stratum = axes[0]
        levels = self._strata.levels[stratum]
        if len(value) != len(levels):
            order = " Lists nest in the order of the subscripts." * (len(rule.free) > 1)
            raise InputError(
                f"has a list of {len(value)}{within}, but {stratum} has {len(levels)} "
                f"level{'s' * (len(levels) > 1)}.{order}"
            )
        items = [
            self._nested(item, rule, axes[1:], (*outer, level))
            for item, level in zip(value, levels, strict=True)
        ]
        return lambda binding: items[binding[index]](binding)

    def _event(self, rule: Rule) -> Entry:
        move = MoveRule(rule.entry["move"], self._strata, self._compartments)
        for index in move.indices:
            if index not in rule.free:
                raise InputError(
                    f"in its move, the index '{index}' is not bound. Put it in the key."
                )
        rest = self._table(rule, rule.entry, ["rate"])
        wait = self._table(rule, rule.entry.get("wait", {}), ["mean", "shape", "sd"], "wait")

        def event(binding: Binding) -> dict[str, Any] | None:
            sides = move.at(binding)
            if not sides or (dict(sides[0]) == dict(sides[1]) and not move.is_idle):
                return None
            entry = rest(binding) | {"move": move_text(*sides)}
            if "wait" in entry:
                return entry | {"wait": wait(binding)}
            return None if rule.pattern and entry.get("rate") is ZERO else entry

        return event

    def _output(self, rule: Rule) -> Entry:
        if not isinstance(rule.entry, dict):
            return self._formulas.compile(rule.entry, rule.free, in_output=True)
        rest = self._table(rule, rule.entry, ["value", "over"])
        if "count" not in rule.entry:
            return rest
        texts = tuple(listed(rule.entry["count"]))
        return lambda binding: rest(binding) | {"count": Selection(texts, binding)}

    def _schedule(self, rule: Rule, family: Family) -> Entry:
        """Return the entry of a schedule whose `cells` say which cell each value is for."""
        axes = tuple(family.shape[place] for place in rule.free.values())
        rest = {key: value for key, value in rule.entry.items() if key != "cells"}
        data = by_cell(rule.entry, axes, self._strata)
        own = {cell: self._table(rule, rest | lists, _NUMERIC) for cell, lists in data.items()}

        def schedule(binding: Binding) -> Any:
            cell = tuple(binding[index] for index in rule.free)
            if cell not in own:
                name = self._strata.cell_name("", axes, cell)
                raise RuleError(rule.path, f"has no values for {name}. Give it a key of its own.")
            return own[cell](binding)

        return schedule

    def _observation(self, rule: Rule, family: Family) -> Entry:
        """A cell without data has no entry."""
        table = rule.entry
        keys = [key for key in ("of", *ARGUMENTS) if not isinstance(table.get(key), list | dict)]
        if not rule.free:
            return self._table(rule, table, keys)
        rest = self._table(rule, {k: v for k, v in table.items() if k != "cells"}, keys)
        axes = tuple(family.shape[place] for place in rule.free.values())
        data = by_cell(table, axes, self._strata)
        if all(is_missing(value) for lists in data.values() for value in lists["values"]):
            raise InputError("has no values, apart from missing ones.")

        def observation(binding: Binding) -> dict[str, Any] | None:
            lists = data.get(tuple(binding[index] for index in rule.free))
            return lists and rest(binding) | lists

        return observation

    def moves(self, action: Mapping[str, Any]) -> Callable[[], dict[str, Any]]:
        """Return a function that lists an action's moves, and the share or count of each."""
        rules = [
            MoveRule(each, self._strata, self._compartments) for each in listed(action["move"])
        ]
        amounts = {
            key: [self._formulas.compile(action[key], rule.indices) for rule in rules]
            for key in ("share", "count")
            if key in action
        }

        def expanded() -> dict[str, Any]:
            found: dict[str, Any] = {key: [] for key in ("move", *amounts)}
            for position, rule in enumerate(rules):
                for binding in self._strata.bindings(rule.indices):
                    sides = rule.at(binding)
                    if not sides or (sides[0] == sides[1] and not rule.is_idle):
                        continue
                    trees = {key: each[position](binding) for key, each in amounts.items()}
                    if not (rule.indices and ZERO in trees.values()):
                        for key, value in {"move": move_text(*sides), **trees}.items():
                            found[key].append(value)
            if rules and not found["move"]:
                raise InputError("moves no one, in any cell.")
            return found

        return expanded


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _is_formula(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return isinstance(value, str)
    return value.bit_length() < 1000 if isinstance(value, int) else math.isfinite(value)
