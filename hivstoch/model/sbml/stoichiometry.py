"""Stoichiometries as numbers, whether an attribute or a formula gives them.

An event moves a fixed number of people. So a formula is worked out from the file's own values, and
each constant that it uses is fixed at its value too: setting it could otherwise change the rates
and leave the moves behind.
"""

import math
from typing import Any, NamedTuple

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import TIME, name, num, number_text
from hivstoch.model.sbml.quantities import stated
from hivstoch.model.sbml.symbols import Symbols


class _Start(NamedTuple):
    value: float
    follows: str = ""  # a name that makes it change during a run, if there is one


class Stoichiometries:
    """Make this before any formula is read, since it fills in `symbols.fixed`."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self.starts: dict[str, _Start] = {}
        self._open: list[str] = []  # the names being worked out, each for the one before
        for reaction in symbols.reactions.values():
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                self._prepare(reference)

    def _prepare(self, reference: Any) -> None:
        symbols, species = self._symbols, reference.getSpecies()
        is_named = reference.getId() in symbols.references
        if not is_named and not (species in symbols.species and symbols.reacts(species)):
            return
        try:
            count = self.of(reference)
        except InputError:
            return  # it is a fault only where it is used, and is reported there
        if is_named:
            symbols.fixed[reference.getId()] = num(count)

    def of(self, reference: Any) -> float:
        """The stoichiometry of a reactant or product, which must not change during a run."""
        what = f"stoichiometry for '{reference.getSpecies()}'"
        self._open.clear()
        try:
            value, follows = self._reference(reference)
        except InputError as error:
            raise InputError(f"has a {what} that {error}") from None
        except RecursionError:
            raise InputError(f"has a {what} that is nested beyond the limit.") from None
        if follows:
            raise InputError(
                f"has a variable {what}, which is not supported: it changes with '{follows}'."
            )
        if not math.isfinite(value):
            raise InputError(f"has a {what} that comes to {value}.")
        return float(round(value)) if math.isclose(value, round(value), rel_tol=1e-12) else value

    def _reference(self, reference: Any) -> _Start:
        symbols, key = self._symbols, reference.getId()
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath())
        if key in symbols.references:
            if key in symbols.rates or key in symbols.assigned:
                return _Start(math.nan, key)
            if start := self._assigned(key):
                return start
        if math.isnan(reference.getStoichiometry()):
            note = f"A stoichiometry of '{reference.getSpecies()}' is not given"
            symbols.notes[f"{note}, so it is taken to be 1."] = None
            return _Start(1.0)
        return _Start(reference.getStoichiometry())

    def _assigned(self, key: str) -> _Start | None:
        """By a rule, which holds at all times, or an initial assignment, which holds once."""
        if key in self._symbols.rules:
            return self._formula(self._symbols.rules[key])
        if key in self._symbols.starts:
            return _Start(self._formula(self._symbols.starts[key]).value)
        return None

    def _formula(self, holder: Any) -> _Start:
        # The mark keeps an SBML id `t` apart from the time.
        tree = self._symbols.formulas.read(holder.getMath(), lambda key: name(f"@{key}"))
        used = {
            key: _Start(0.0, "time") if key == TIME.id else self._start(key[1:])
            for key in sorted(tree.names)
        }
        value = constant(tree, {key: start.value for key, start in used.items()})
        return _Start(value, next((s.follows for s in used.values() if s.follows), ""))

    def _start(self, key: str) -> _Start:
        """What `key` means in a formula at time 0."""
        symbols = self._symbols
        if key in self._open:
            raise InputError(f"is circular: {' -> '.join([*self._open[:20], key])}.")
        if key in symbols.reactions:
            raise InputError(f"uses the rate of the reaction '{key}', which is not supported.")
        if key not in symbols.quantities and key not in symbols.references:
            raise InputError(f"uses '{key}', which is not defined.")
        if key not in self.starts:
            self._open.append(key)
            is_quantity = key in symbols.quantities
            self.starts[key] = (
                self._quantity(key) if is_quantity else self._reference(symbols.references[key])
            )
            self._open.pop()
        return self.starts[key]

    def _quantity(self, key: str) -> _Start:
        symbols = self._symbols
        if key in symbols.spaces and symbols.is_unit(key):
            return _Start(1.0)
        per = self._size(key) if symbols.is_concentration(key) else _Start(1.0)
        assigned = self._assigned(key)
        if assigned and key in symbols.rules:
            return assigned
        if assigned:
            amount = assigned.value * per.value
        else:
            amount, is_concentration = stated(symbols, key)
            amount *= self._size(key).value if is_concentration else 1.0
        if not math.isfinite(amount) or not per.value:
            raise InputError(f"uses '{key}', which has no finite value.")
        if symbols.is_state(key) or symbols.changes(key):
            note = f"A stoichiometry is worked out once from the file's start value of '{key}'"
            symbols.notes[f"{note}; setting that leaves it."] = None
            return _Start(amount / per.value, key)
        symbols.fixed[key] = num(amount)
        note = f"'{key}' gives a stoichiometry, so it is fixed at {number_text(amount)}"
        symbols.notes[f"{note} and is no parameter here. To change it, edit the SBML."] = None
        return _Start(amount / per.value, per.follows)

    def _size(self, species: str) -> _Start:
        return self._start(self._symbols.space(species))
