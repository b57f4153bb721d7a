"""What each identifier of an SBML model stands for. Species are held as amounts throughout."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.expr import ONE, Expr, name, num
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
        self.references = {
            reference.getId(): reference
            for reaction in self.reactions.values()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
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
        if key in self.references:
            return num(self.stoichiometry(self.references[key]))
        if key not in self.names:
            raise InputError(f"uses '{key}', which is not defined.")
        if key in self.spaces and self._is_unit(key):
            return ONE
        self.mentioned.add(key)
        return name(self.names[key]) / self.per(key)

    def per(self, key: str) -> Expr:
        """The amount of `key` for each unit of what formulas mean by it."""
        if key not in self.species or self.species[key].getHasOnlySubstanceUnits():
            return ONE
        return self.size(key)

    def size(self, species: str) -> Expr:
        key = self.species[species].getCompartment()
        if key not in self.spaces:
            raise InputError(f"needs the compartment '{key}', which is not defined.")
        return ONE if self.spaces[key].getSpatialDimensionsAsDouble() == 0 else self.meaning(key)

    def _is_unit(self, key: str) -> bool:
        if self.changes(key) or key in self.starts:
            return False
        if not self.spaces[key].isSetSize():
            self.notes[f"The compartment '{key}' has no size, so it is taken to be 1."] = None
            return True
        return bool(self.spaces[key].getSize() == 1)

    def stoichiometry(self, reference: Any) -> float:
        key, species = reference.getId(), reference.getSpecies()
        formula = self.rules.get(key) or self.starts.get(key) or reference.getStoichiometryMath()

        def refuse(_: str = "") -> Expr:
            raise InputError(
                f"has a variable stoichiometry for '{species}', which is not supported."
            )

        if key in self.rates or key in self.assigned:
            refuse()
        if formula is not None:
            tree = self.formulas.read(formula.getMath(), refuse)
            return (tree if tree.op == "num" else refuse()).value
        if math.isnan(reference.getStoichiometry()):
            self.notes[f"A stoichiometry of '{species}' is not given, so it is taken to be 1."] = (
                None
            )
            return 1.0
        return float(reference.getStoichiometry())

    def _check(self) -> None:
        model, faults = self.model, self.faults
        lists = (model.species, model.compartments, model.parameters, model.reactions)
        for what, keys in (
            ("is defined", [part.getId() for parts in lists for part in parts]),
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
