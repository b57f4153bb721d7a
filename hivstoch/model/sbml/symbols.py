"""The symbol table of an SBML model.

Species are always converted to amounts. Here a compartment is SBML's: a container with a size.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.tree import ONE, Expr, name
from hivstoch.model.sbml.mathml import Formulas

_RESERVED = ("t", "time", "replicate", "and", "or", "not")


def reserve(wanted: str, taken: set[str]) -> str:
    """Return `wanted` with underscores appended until it is not in `taken`, and add it there."""
    while wanted in taken:
        wanted += "_"
    taken.add(wanted)
    return wanted


class Symbols:
    """A model's elements by id, and the errors and notes collected while it is read.

    `rules` holds the assignment rules, `starts` the initial assignments, and `names` the name that
    each id has in the scenario.
    """

    def __init__(self, model: Any) -> None:
        self.errors: list[str] = []
        self.notes: list[str] = []  # warnings for the user; may hold repeats
        self.model, self.formulas = model, Formulas(model, self.notes)
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.compartments = {c.getId(): c for c in model.getListOfCompartments()}
        self.parameters = {p.getId(): p for p in model.getListOfParameters()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        # In Level 2, the id of a reactant or product is only a label.
        self.references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        }
        rules = list(model.getListOfRules())
        self.rules = {r.getVariable(): r for r in rules if r.isAssignment()}
        self.rate_rules = {r.getVariable(): r for r in rules if r.isRate()}
        self.starts = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self.assigned = {  # the ids that an SBML event sets
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.quantities = self.species | self.compartments | self.parameters
        # Ids that are replaced by numbers: stoichiometries, and the constants that they use
        self.fixed: dict[str, Expr] = {}
        self.mentioned: set[str] = set()  # the ids that some formula uses
        self._taken = {*self.quantities, *self.reactions, *_RESERVED}
        self.names = {key: self._renamed(key) for key in (*self.quantities, *self.reactions)}
        self._check()

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Record an InputError raised inside the block as an error at `place`, and continue."""
        try:
            yield
        except InputError as error:
            self.errors.append(f"{place} {error}")

    def unique_name(self, wanted: str) -> str:
        return reserve(wanted, self._taken)

    def _renamed(self, key: str) -> str:
        if key not in _RESERVED:
            return key
        new = self.unique_name(key)
        self.notes.append(f"'{key}' is a reserved word here, so it is renamed '{new}'.")
        return new

    def is_state(self, key: str) -> bool:
        """Return True if `key` becomes a state variable, listed in the scenario's [initial]."""
        if key in self.rate_rules:
            return True
        return key in self.species and key not in self.rules and self.reacts(key)

    def reacts(self, key: str) -> bool:
        """Return True if reactions can change a species: it is neither boundary nor constant."""
        species = self.species[key]
        return not species.getBoundaryCondition() and not species.getConstant()

    def changes(self, key: str) -> bool:
        """Return True if a rule or an SBML event sets `key`."""
        return key in self.rules or key in self.rate_rules or key in self.assigned

    def read(self, node: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """Return the tree for a formula. `local` parameters hide global ids of the same name."""
        return self.formulas.read(node, lambda key: (local or {}).get(key) or self.resolve(key))

    def resolve(self, key: str) -> Expr:
        """Return the tree for `key` in a formula. For a species, that may be its concentration."""
        if key in self.fixed:
            return self.fixed[key] / self.volume(key)
        if key in self.references:
            raise InputError(f"uses the stoichiometry '{key}', which has no constant value.")
        if key not in self.names:
            raise InputError(f"uses '{key}', which is not defined.")
        if key in self.compartments and self.has_unit_size(key):
            return ONE
        self.mentioned.add(key)
        return name(self.names[key]) / self.volume(key)

    def volume(self, key: str) -> Expr:
        """Return the factor from `key` in formulas to its amount: its compartment's size, or 1."""
        return self.resolve(self.compartment_of(key)) if self.is_concentration(key) else ONE

    def is_concentration(self, key: str) -> bool:
        """Return True if, in formulas, `key` is an amount divided by its compartment's size."""
        if key not in self.species or self.species[key].getHasOnlySubstanceUnits():
            return False
        compartment = self.compartment_of(key)
        if not self.is_zero_dimensional(compartment):
            return True
        element = self.compartments[compartment]
        if element.isSetSize() and element.getSize() != 1:
            note = f"The compartment '{compartment}' has no dimensions, so its species are amounts"
            self.notes.append(f"{note} in formulas, whatever its size.")
        return False

    def compartment_of(self, species: str) -> str:
        """Return the id of the SBML compartment that holds a species."""
        key = self.species[species].getCompartment()
        if key not in self.compartments:
            raise InputError(f"needs the compartment '{key}', which is not defined.")
        return str(key)

    def is_zero_dimensional(self, key: str) -> bool:
        """Return True if a compartment has no dimensions and no size, so no concentrations.

        Level 2 allows it no size. In Level 3 it may have one, and dimensions then affect only
        units.
        """
        compartment = self.compartments[key]
        if compartment.getSpatialDimensionsAsDouble() != 0:
            return False
        is_stated = compartment.isSetSize() and compartment.getSize() != 0
        has_size = is_stated or key in self.starts or self.changes(key)
        return compartment.getLevel() == 2 or not has_size

    def has_unit_size(self, key: str) -> bool:
        """Return True if a compartment's size is always 1, so that formulas can leave it out."""
        if self.changes(key) or key in self.starts:
            return False
        if not self.compartments[key].isSetSize():
            self.notes.append(f"The compartment '{key}' has no size, so it is taken to be 1.")
            return True
        return bool(self.compartments[key].getSize() == 1)

    def _check(self) -> None:
        """Record duplicate ids, conflicting assignments and unsupported features as errors."""
        model, errors = self.model, self.errors
        lists = (model.species, model.compartments, model.parameters, model.reactions)
        parts = [part for listed in lists for part in listed]
        if self.references:
            sides = (side for r in model.reactions for side in (r.reactants, r.products))
            parts += [part for side in sides for part in side if part.isSetId()]
        for what, keys in (
            ("is defined", [part.getId() for part in parts]),
            ("has a rule", [rule.getVariable() for rule in model.rules if not rule.isAlgebraic()]),
            (
                "has an initial assignment",
                [a.getSymbol() for a in model.getListOfInitialAssignments()],
            ),
        ):
            errors += [f"'{key}' {what} twice." for key, n in Counter(keys).items() if n > 1]
        for key in (*self.rules, *self.rate_rules, *self.starts, *sorted(self.assigned)):
            if key not in self.quantities and key not in self.references:
                errors.append(f"'{key}' is given a value, but is not defined.")
        for key in sorted(self.rules.keys() & {*self.starts, *self.assigned}):
            errors.append(f"'{key}' has an assignment rule, so nothing else may set it.")
        errors += [f"{what} is not supported." for what in self._unsupported()]

    def _unsupported(self) -> Iterator[str]:
        for number, rule in enumerate(self.model.getListOfRules(), 1):
            if rule.isAlgebraic():
                yield f"rule {number}, an algebraic rule (0 = {rule.getFormula()[:80]}),"
        for number in range(self.model.getNumConstraints()):
            yield f"constraint {number + 1}"
        for part in (self.model, *self.species.values()):
            if part.isSetConversionFactor():
                yield f"the conversion factor '{part.getConversionFactor()}'"
        for key in self.rate_rules:
            species = self.species.get(key)
            if key in self.compartments:
                yield f"the rate rule for the size of the compartment '{key}'"
            elif (
                species is not None
                and not species.getHasOnlySubstanceUnits()
                and self.changes(species.getCompartment())
            ):
                yield f"the rate rule for the concentration of '{key}' in a changing compartment"
