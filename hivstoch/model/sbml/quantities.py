"""Converts SBML species, parameters and compartments to the sections of a scenario."""

import graphlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from hivstoch.errors import InputError
from hivstoch.expressions.tree import ZERO, Expr, num, substitute
from hivstoch.model.sbml.mathml import within_limits
from hivstoch.model.sbml.symbols import Symbols


@dataclass
class Quantities:
    """The scenario's sections so far. A species that no reaction or rule changes is a parameter."""

    initial: dict[str, Expr] = field(default_factory=dict)
    parameters: dict[str, Expr] = field(default_factory=dict)
    definitions: dict[str, Expr] = field(default_factory=dict)
    expansions: dict[str, Expr] = field(default_factory=dict)

    def add(self, symbols: Symbols, key: str) -> None:
        """Put the SBML quantity `key` in the section where it belongs."""
        element, our_name = symbols.quantities[key], symbols.names[key]
        with symbols.at(f"the {element.getElementName()} '{key}'"):
            if key in symbols.rules:
                rule = symbols.read(symbols.rules[key].getMath())
                self.definitions[our_name] = rule * symbols.volume(key)
            elif key in symbols.fixed:
                if key in symbols.species:  # defined, so that it can still be an output
                    self.definitions[our_name] = symbols.fixed[key]
            else:
                section = self.initial if symbols.is_state(key) else self.parameters
                section[our_name] = _start(symbols, key)

    def freeze_parameters(self, symbols: Symbols) -> None:
        """Make each parameter keep the value of its initial assignment, as SBML requires.

        A derived parameter in hivstoch follows the names that it uses, so each of those that can
        change is replaced by its start value. Also fills in `expansions`.
        """
        trees = self.initial | self.parameters | self.definitions
        assigned = {symbols.names[key] for key in symbols.assigned if key in symbols.names}
        starts = {"t": ZERO}
        for key in _in_order(trees):
            start = within_limits(substitute(trees[key], starts))
            if key in self.definitions:
                self.expansions[key] = within_limits(self.expanded(trees[key]))
            if key in self.parameters:
                held = self.expanded(trees[key]).names & {*self.initial, *assigned}
                if held:
                    note = f"'{key}' is worked out once from the file's start values of"
                    note += f" {', '.join(sorted(held))}; setting those leaves it."
                    symbols.notes.append(note)
                self.parameters[key] = start
            varies = key in self.definitions and start is not trees[key]
            if varies or key in self.initial or key in assigned:
                starts[key] = start

    def expanded(self, tree: Expr) -> Expr:
        """Return `tree` with definitions substituted in."""
        return substitute(tree, self.expansions)


def _in_order(trees: Mapping[str, Expr]) -> list[str]:
    uses = {key: sorted(tree.names & trees.keys()) for key, tree in trees.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"are circular: {' -> '.join(error.args[1][:20])}.") from None


def _start(symbols: Symbols, key: str) -> Expr:
    """Return a quantity's start value; for a species, as an amount."""
    if key in symbols.starts:
        return symbols.read(symbols.starts[key].getMath()) * symbols.volume(key)
    value, is_concentration = stated_value(symbols, key)
    amount = finite(value)
    return amount * symbols.resolve(symbols.compartment_of(key)) if is_concentration else amount


def stated_value(symbols: Symbols, key: str) -> tuple[float, bool]:
    """Return the start value in an element's attributes (or NaN), and if it is a concentration."""
    element = symbols.quantities[key]
    if key in symbols.compartments:
        return element.getSize() if element.isSetSize() else math.nan, False
    if key in symbols.parameters:
        return element.getValue() if element.isSetValue() else math.nan, False
    if not element.isSetInitialConcentration():
        return element.getInitialAmount() if element.isSetInitialAmount() else math.nan, False
    compartment = symbols.compartment_of(key)
    if symbols.is_zero_dimensional(compartment) and not symbols.has_unit_size(compartment):
        raise InputError(
            f"needs a concentration in '{compartment}', which has no dimensions. Give '{key}' an "
            "initialAmount."
        )
    return element.getInitialConcentration(), True


def finite(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError("has no finite value. Give it one.")
    return num(value)
