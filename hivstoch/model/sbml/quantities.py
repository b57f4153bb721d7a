"""An SBML model's species, parameters and compartments as start values and definitions."""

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
    """Trees by our names. A species that no reaction or rate rule changes is a parameter."""

    initial: dict[str, Expr] = field(default_factory=dict)
    parameters: dict[str, Expr] = field(default_factory=dict)
    definitions: dict[str, Expr] = field(default_factory=dict)
    expansions: dict[str, Expr] = field(default_factory=dict)

    def add(self, symbols: Symbols, key: str) -> None:
        element, ours = symbols.quantities[key], symbols.names[key]
        with symbols.at(f"the {element.getElementName()} '{key}'"):
            if key in symbols.rules:
                rule = symbols.read(symbols.rules[key].getMath())
                self.definitions[ours] = rule * symbols.per(key)
            elif key in symbols.fixed:
                if key in symbols.species:  # it is still recorded
                    self.definitions[ours] = symbols.fixed[key]
            else:
                section = self.initial if symbols.is_state(key) else self.parameters
                section[ours] = _start(symbols, key)

    def settle(self, symbols: Symbols) -> None:
        """Hold each parameter at its initial assignment, which SBML works out only once.

        A parameter of ours would follow what it is made of, so each part of it that can change
        gives way to that part's own start.
        """
        trees = self.initial | self.parameters | self.definitions
        assigned = {symbols.names[key] for key in symbols.assigned if key in symbols.names}
        starts = {"t": ZERO}
        for key in _in_order(trees):
            start = within_limits(substitute(trees[key], starts))
            if key in self.definitions:
                self.expansions[key] = within_limits(self.written_out(trees[key]))
            if key in self.parameters:
                held = self.written_out(trees[key]).names & {*self.initial, *assigned}
                if held:
                    note = f"'{key}' is worked out once from the file's start values of"
                    symbols.notes[f"{note} {', '.join(sorted(held))}; setting those leaves it."] = (
                        None
                    )
                self.parameters[key] = start
            moves = key in self.definitions and start is not trees[key]
            if moves or key in self.initial or key in assigned:
                starts[key] = start

    def written_out(self, tree: Expr) -> Expr:
        return substitute(tree, self.expansions)


def _in_order(trees: Mapping[str, Expr]) -> list[str]:
    uses = {key: sorted(tree.names & trees.keys()) for key, tree in trees.items()}
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"are circular: {' -> '.join(error.args[1][:20])}.") from None


def _start(symbols: Symbols, key: str) -> Expr:
    if key in symbols.starts:
        return symbols.read(symbols.starts[key].getMath()) * symbols.per(key)
    value, is_concentration = stated(symbols, key)
    amount = finite(value)
    return amount * symbols.meaning(symbols.space(key)) if is_concentration else amount


def stated(symbols: Symbols, key: str) -> tuple[float, bool]:
    """The start value in an element's attributes or else NaN, and whether it is a concentration."""
    element = symbols.quantities[key]
    if key in symbols.spaces:
        return element.getSize() if element.isSetSize() else math.nan, False
    if key in symbols.parameters:
        return element.getValue() if element.isSetValue() else math.nan, False
    if not element.isSetInitialConcentration():
        return element.getInitialAmount() if element.isSetInitialAmount() else math.nan, False
    space = symbols.space(key)
    if symbols.is_point(space) and not symbols.is_unit(space):
        raise InputError(
            f"needs a concentration in '{space}', which has no dimensions. Give '{key}' an "
            "initialAmount."
        )
    return element.getInitialConcentration(), True


def finite(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError("has no finite value. Give it one.")
    return num(value)
