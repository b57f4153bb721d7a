"""What each identifier of an SBML model stands for. Species are held as amounts throughout."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.tree import ONE, Expr, name
from hivstoch.model.sbml.mathml import Formulas

_OURS = ("t", "time", "replicate", "and", "or", "not")


class Symbols:
    """Also gathers the faults and the notes of one reading of `model`."""

    def __init__(self, model: Any) -> None:
        self.faults: list[str] = []
        self.notes: dict[str, None] = {}
        self.model, self.formulas = model, Formulas(model, self.notes)
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.spaces = {c.getId(): c for c in model.getListOfCompartments()}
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
        self.rates = {r.getVariable(): r for r in rules if r.isRate()}
        self.starts = {a.getSymbol(): a for a in model.getListOfInitialAssignments()}
        self.assigned = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.quantities = self.species | self.spaces | self.parameters
        # Stoichiometries by their ids, and the constants that they are made of, as numbers
        self.fixed: dict[str, Expr] = {}
        self.mentioned: set[str] = set()
        self._taken = {*self.quantities, *self.reactions, *_OURS}
        self.names = {key: self._renamed(key) for key in (*self.quantities, *self.reactions)}
        self._check()

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Record an InputError raised inside as a fault of `place`, and go on."""
        try:
            yield
        except InputError as error:
            self.faults.append(f"{place} {error}")

    def fresh(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def _renamed(self, key: str) -> str:
        if key not in _OURS:
            return key
        new = self.fresh(key)
        self.notes[f"'{key}' is a reserved word here, so it is renamed '{new}'."] = None
        return new

    def is_state(self, key: str) -> bool:
        """Whether `key` becomes a compartment in our sense: a count that events change."""
        if key in self.rates:
            return True
        return key in self.species and key not in self.rules and self.reacts(key)

    def reacts(self, key: str) -> bool:
        species = self.species[key]
        return not species.getBoundaryCondition() and not species.getConstant()

    def changes(self, key: str) -> bool:
        return key in self.rules or key in self.rates or key in self.assigned

    def read(self, node: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        return self.formulas.read(node, lambda key: (local or {}).get(key) or self.meaning(key))

    def meaning(self, key: str) -> Expr:
        """What `key` means in a formula. For a species, that may be its concentration."""
        if key in self.fixed:
            return self.fixed[key] / self.per(key)
        if key in self.references:
            raise InputError(f"uses the stoichiometry '{key}', which has no constant value.")
        if key not in self.names:
            raise InputError(f"uses '{key}', which is not defined.")
        if key in self.spaces and self.is_unit(key):
            return ONE
        self.mentioned.add(key)
        return name(self.names[key]) / self.per(key)

    def per(self, key: str) -> Expr:
        """The amount of `key` for each unit of what formulas mean by it."""
        return self.meaning(self.space(key)) if self.is_concentration(key) else ONE

    def is_concentration(self, key: str) -> bool:
        """Whether formulas mean by `key` an amount divided by the size of its compartment."""
        if key not in self.species or self.species[key].getHasOnlySubstanceUnits():
            return False
        space = self.space(key)
        if not self.is_point(space):
            return True
        if self.spaces[space].isSetSize() and self.spaces[space].getSize() != 1:
            note = f"The compartment '{space}' has no dimensions, so its species are amounts"
            self.notes[f"{note} in formulas, whatever its size."] = None
        return False

    def space(self, species: str) -> str:
        """The id of the SBML compartment that holds a species."""
        key = self.species[species].getCompartment()
        if key not in self.spaces:
            raise InputError(f"needs the compartment '{key}', which is not defined.")
        return str(key)

    def is_point(self, key: str) -> bool:
        """Whether a compartment has no dimensions, and no size to make a concentration with.

        Level 2 allows it none. In Level 3 it may have one, and dimensions then affect only units.
        """
        space = self.spaces[key]
        if space.getSpatialDimensionsAsDouble() != 0:
            return False
        is_stated = space.isSetSize() and space.getSize() != 0
        return space.getLevel() == 2 or not (is_stated or key in self.starts or self.changes(key))

    def is_unit(self, key: str) -> bool:
        """Whether a compartment's size is 1 throughout, so that it can be left out."""
        if self.changes(key) or key in self.starts:
            return False
        if not self.spaces[key].isSetSize():
            self.notes[f"The compartment '{key}' has no size, so it is taken to be 1."] = None
            return True
        return bool(self.spaces[key].getSize() == 1)

    def _check(self) -> None:
        model, faults = self.model, self.faults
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
            faults += [f"'{key}' {what} twice." for key, n in Counter(keys).items() if n > 1]
        for key in (*self.rules, *self.rates, *self.starts, *sorted(self.assigned)):
            if key not in self.quantities and key not in self.references:
                faults.append(f"'{key}' is given a value, but is not defined.")
        for key in sorted(self.rules.keys() & {*self.starts, *self.assigned}):
            faults.append(f"'{key}' has an assignment rule, so nothing else may set it.")
        faults += [f"{what} is not supported." for what in self._unsupported()]

    def _unsupported(self) -> Iterator[str]:
        for number, rule in enumerate(self.model.getListOfRules(), 1):
            if rule.isAlgebraic():
                yield f"rule {number}, an algebraic rule (0 = {rule.getFormula()[:80]}),"
        for number in range(self.model.getNumConstraints()):
            yield f"constraint {number + 1}"
        for part in (self.model, *self.species.values()):
            if part.isSetConversionFactor():
                yield f"the conversion factor '{part.getConversionFactor()}'"
        for key in self.rates:
            species = self.species.get(key)
            if key in self.spaces:
                yield f"the rate rule for the size of the compartment '{key}'"
            elif (
                species is not None
                and not species.getHasOnlySubstanceUnits()
                and self.changes(species.getCompartment())
            ):
                yield f"the rate rule for the concentration of '{key}' in a changing compartment"
