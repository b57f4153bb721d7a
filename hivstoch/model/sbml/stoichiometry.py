"""Evaluates SBML stoichiometries, whether an attribute or a formula gives them.

An event moves a fixed number of people, so a formula is evaluated once, from the file's values.
Each constant that it uses is fixed too: otherwise, setting that constant would change the rates but
not the stoichiometry.
"""

import math
from typing import Any, NamedTuple

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import TIME, name, num, number_text
from hivstoch.model.sbml.quantities import stated_value
from hivstoch.model.sbml.symbols import Symbols


class _Value(NamedTuple):
    value: float
    varies_with: str = ""  # a name that makes it change during a run, if there is one


class Stoichiometries:
    """A model's stoichiometries. Create this before reading formulas: it fills `symbols.fixed`."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._values: dict[str, _Value] = {}
        self._stack: list[str] = []  # the ids being evaluated, to detect cycles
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
            return  # reported later, if the stoichiometry is used
        if is_named:
            symbols.fixed[reference.getId()] = num(count)

    def of(self, reference: Any) -> float:
        """Return the stoichiometry of a reactant or product. Raises if it can change in a run."""
        what = f"stoichiometry for '{reference.getSpecies()}'"
        self._stack.clear()
        try:
            value, varies_with = self._reference(reference)
        except InputError as error:
            raise InputError(f"has a {what} that {error}") from None
        except RecursionError:
            raise InputError(f"has a {what} that is nested beyond the limit.") from None
        if varies_with:
            raise InputError(
                f"has a variable {what}, which is not supported: it changes with '{varies_with}'."
            )
        if not math.isfinite(value):
            raise InputError(f"has a {what} that comes to {value}.")
        return float(round(value)) if math.isclose(value, round(value), rel_tol=1e-12) else value

    def _reference(self, reference: Any) -> _Value:
        symbols, key = self._symbols, reference.getId()
        if reference.isSetStoichiometryMath():
            return self._formula(reference.getStoichiometryMath())
        if key in symbols.references:
            if key in symbols.rate_rules or key in symbols.assigned:
                return _Value(math.nan, key)
            if start := self._assigned(key):
                return start
        if math.isnan(reference.getStoichiometry()):
            note = f"A stoichiometry of '{reference.getSpecies()}' is not given"
            symbols.notes.append(f"{note}, so it is taken to be 1.")
            return _Value(1.0)
        return _Value(reference.getStoichiometry())

    def _assigned(self, key: str) -> _Value | None:
        """Return the value that an assignment rule or initial assignment gives `key`, or None."""
        if key in self._symbols.rules:
            return self._formula(self._symbols.rules[key])
        if key in self._symbols.starts:
            return _Value(self._formula(self._symbols.starts[key]).value)
        return None

    def _formula(self, holder: Any) -> _Value:
        # The @ prefix keeps an SBML id `t` distinct from time.
        tree = self._symbols.formulas.read(holder.getMath(), lambda key: name(f"@{key}"))
        used = {
            key: _Value(0.0, "time") if key == TIME.id else self._start(key[1:])
            for key in sorted(tree.names)
        }
        value = constant(tree, {key: start.value for key, start in used.items()})
        return _Value(value, next((s.varies_with for s in used.values() if s.varies_with), ""))

    def _start(self, key: str) -> _Value:
        """Return the value of `key` in a formula at time 0."""
        symbols = self._symbols
        if key in self._stack:
            raise InputError(f"is circular: {' -> '.join([*self._stack[:20], key])}.")
        if key in symbols.reactions:
            raise InputError(f"uses the rate of the reaction '{key}', which is not supported.")
        if key not in symbols.quantities and key not in symbols.references:
            raise InputError(f"uses '{key}', which is not defined.")
        if key not in self._values:
            self._stack.append(key)
            is_quantity = key in symbols.quantities
            self._values[key] = (
                self._quantity(key) if is_quantity else self._reference(symbols.references[key])
            )
            self._stack.pop()
        return self._values[key]

    def _quantity(self, key: str) -> _Value:
        symbols = self._symbols
        if key in symbols.compartments and symbols.has_unit_size(key):
            return _Value(1.0)
        volume = self._size(key) if symbols.is_concentration(key) else _Value(1.0)
        assigned = self._assigned(key)
        if assigned and key in symbols.rules:
            return assigned
        if assigned:
            amount = assigned.value * volume.value
        else:
            amount, is_concentration = stated_value(symbols, key)
            amount *= self._size(key).value if is_concentration else 1.0
        if not math.isfinite(amount) or not volume.value:
            raise InputError(f"uses '{key}', which has no finite value.")
        if symbols.is_state(key) or symbols.changes(key):
            note = f"A stoichiometry is worked out once from the file's start value of '{key}'"
            symbols.notes.append(f"{note}; setting that leaves it.")
            return _Value(amount / volume.value, key)
        symbols.fixed[key] = num(amount)
        note = f"'{key}' gives a stoichiometry, so it is fixed at {number_text(amount)}"
        symbols.notes.append(f"{note} and is no parameter here. To change it, edit the SBML.")
        return _Value(amount / volume.value, volume.varies_with)

    def _size(self, species: str) -> _Value:
        return self._start(self._symbols.compartment_of(species))
