"""Small SBML models, built from one line for each part."""

import libsbml
import numpy as np

from hivstoch.engine.ode.solve import solve
from hivstoch.model.files.load import load
from hivstoch.model.flatten import flatten


def put(element, **attributes):
    for key, value in attributes.items():
        setter = getattr(element, f"set{key[0].upper()}{key[1:]}")
        setter(libsbml.parseL3Formula(value) if key == "math" else value)
    return element


class Model:
    """Begins with the compartment `cell`."""

    def __init__(self, size=1.0, level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = put(self.document.createModel(), id="m")
        put(self.model.createCompartment(), id="cell", size=size, constant=False)

    def species(self, key, amount=None, **more):
        flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        start = {} if amount is None else {"initialAmount": float(amount)}
        put(self.model.createSpecies(), id=key, compartment="cell", **(flags | start | more))
        return self

    def parameters(self, **values):
        for key, value in values.items():
            given = {} if value is None else {"value": float(value)}
            put(self.model.createParameter(), id=key, constant=False, **given)
        return self

    def reaction(self, reactants, products, law, *, local=None, **more):
        reaction = self.model.createReaction()
        defaults = {"id": f"r{self.model.getNumReactions()}", "reversible": False, "fast": False}
        put(reaction, **(defaults | more))
        for side, create in (
            (reactants, reaction.createReactant),
            (products, reaction.createProduct),
        ):
            for key, count in side.items():
                put(create(), species=key, stoichiometry=float(count), constant=True)
        law = put(reaction.createKineticLaw(), math=law)
        create = law.createLocalParameter if self.document.getLevel() == 3 else law.createParameter
        for key, value in (local or {}).items():
            put(create(), id=key, value=float(value))
        return self

    def add(self, kind, **attributes):
        put(getattr(self.model, f"create{kind}")(), **attributes)
        return self

    def event(self, when, changes, *, was_true=False, early=True, priority=None, delay=None):
        event = put(self.model.createEvent(), useValuesFromTriggerTime=early)
        put(event.createTrigger(), math=when, initialValue=was_true, persistent=True)
        for create, formula in ((event.createPriority, priority), (event.createDelay, delay)):
            if formula:
                put(create(), math=formula)
        for key, formula in changes.items():
            put(event.createEventAssignment(), variable=key, math=formula)
        return self

    def stoichiometry(self, formula, by):
        """Give the last reaction's first product, with the id `s`, its stoichiometry `by` a tag."""
        reference = self.model.getListOfReactions()[-1].getProduct(0)
        reference.unsetStoichiometry()
        if by == "StoichiometryMath":
            put(reference.createStoichiometryMath(), math=formula)
            return self
        put(reference, id="s", constant=by == "InitialAssignment")
        target = "symbol" if by == "InitialAssignment" else "variable"
        return self.add(by, **{target: "s"}, math=formula)

    def text(self):
        return libsbml.writeSBMLToString(self.document)

    def load(self, folder):
        path = folder / "model.xml"
        path.write_text(self.text(), encoding="utf-8")
        return load(path)


def decay(size=1.0, level=(3, 2), **species):
    """X starts at 100 and leaves at k*X, with k = 0.5."""
    model = Model(size, level).species("X", 100, **species).parameters(k=0.5)
    return model.reaction({"X": 1}, {}, "k*X")


def course(scenario, until=2):
    """Each variable at t = start, start + 1, ..., until."""
    scenario = scenario.with_settings(until=until, every=1)
    values = solve(flatten(scenario), scenario.settings.times()).values
    return {key: np.asarray(value) for key, value in values.items()}
