"""Converts an SBML model to a scenario document, ignoring any hivstoch annotation."""

from typing import Any

from hivstoch.errors import warn
from hivstoch.expressions.tree import ZERO, Expr
from hivstoch.model.actions import Action
from hivstoch.model.elements import Event
from hivstoch.model.loading.build import build
from hivstoch.model.loading.diagnostics import combined_error
from hivstoch.model.mean_field import drift
from hivstoch.model.sbml import events as triggers
from hivstoch.model.sbml import reactions
from hivstoch.model.sbml.quantities import Quantities
from hivstoch.model.sbml.stoichiometry import Stoichiometries
from hivstoch.model.sbml.symbols import Symbols

_MAX_NOTES = 20


def read_model(model: Any, label: str) -> dict[str, Any]:
    """Return the document for a libsbml model, or raise one InputError that lists all errors."""
    symbols, quantities = Symbols(model), Quantities()
    counts = Stoichiometries(symbols)
    laws, derivatives = _rate_laws(symbols, quantities), _rate_rules(symbols)
    fired = triggers.read_triggers(symbols)
    _add_quantities(symbols, quantities, laws)
    with symbols.at("the rules and initial assignments"):
        quantities.freeze_parameters(symbols)
    events = []
    for key, law in laws.items():
        with symbols.at(f"the reaction '{key}'"):
            events += reactions.events(symbols, symbols.reactions[key], law, quantities, counts)
    actions = triggers.actions(fired, quantities)
    if not symbols.errors and not quantities.initial:
        symbols.errors.append("has no species that a reaction or a rate rule can change.")
    if symbols.errors:
        raise combined_error(label, symbols.errors)
    document = _document(symbols, quantities, actions)
    document |= _dynamics(document, events, derivatives, symbols, label)
    _warn(list(dict.fromkeys(symbols.notes)), label)
    return {key: value for key, value in document.items() if value}


def _rate_laws(symbols: Symbols, quantities: Quantities) -> dict[str, Expr]:
    laws = {}
    for key, reaction in symbols.reactions.items():
        with symbols.at(f"the reaction '{key}'"):
            laws[key] = reactions.rate_law(symbols, reaction, quantities)
    return laws


def _rate_rules(symbols: Symbols) -> dict[str, Expr]:
    """Return the time derivative of each quantity that has a rate rule."""
    derivatives = {}
    for key in (key for key in symbols.rate_rules if key in symbols.quantities):
        with symbols.at(f"the rate rule for '{key}'"):
            rule = symbols.read(symbols.rate_rules[key].getMath())
            derivatives[symbols.names[key]] = rule * symbols.volume(key)
        if key in symbols.parameters:
            symbols.notes.append(f"The parameter '{key}' has a rate rule, so it counts people.")
    return derivatives


def _add_quantities(symbols: Symbols, quantities: Quantities, laws: dict[str, Expr]) -> None:
    """Add all quantities, but compartment sizes and valueless parameters only if they are used."""
    local, quantities.parameters = quantities.parameters, {}
    optional = []
    for key, element in symbols.quantities.items():
        is_unset = key in symbols.parameters and not element.isSetValue()
        is_bare = is_unset or key in symbols.compartments
        if is_bare and not symbols.changes(key) and key not in symbols.starts:
            optional.append(key)
        else:
            quantities.add(symbols, key)
    for key in (key for key in optional if key in symbols.mentioned):
        quantities.add(symbols, key)
    quantities.parameters |= local
    quantities.definitions |= {
        symbols.names[k]: v for k, v in laws.items() if k in symbols.mentioned
    }


def _formula(tree: Expr) -> float | str:
    """Return a tree as a document holds it: a number if it is one, and otherwise text."""
    size = tree.args[0] if tree.op == "neg" else tree
    if size.op != "num":
        return str(tree)
    value = size.value if size is tree else -size.value
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _document(symbols: Symbols, quantities: Quantities, actions: list[Action]) -> dict[str, Any]:
    model = symbols.model
    labels = {
        symbols.names[key]: element.getName()
        for key, element in symbols.quantities.items()
        if element.getName() not in ("", key)
    }

    def described(trees: dict[str, Expr]) -> dict[str, Any]:
        return {
            key: {"value": _formula(tree), "about": labels[key]}
            if key in labels
            else _formula(tree)
            for key, tree in trees.items()
        }

    # Record as outputs the species that are not state variables, and rules that no formula uses.
    recorded = [key for key in symbols.species if not symbols.is_state(key)]
    recorded += [k for k in symbols.rules if k in symbols.parameters and k not in symbols.mentioned]
    return {
        "title": model.getName() or model.getId(),
        "time_unit": model.getTimeUnits(),
        "parameters": described(quantities.parameters),
        "initial": described(quantities.initial),
        "definitions": {key: _formula(tree) for key, tree in quantities.definitions.items()},
        "outputs": {symbols.names[key]: symbols.names[key] for key in recorded},
        "actions": [_action(action) for action in actions],
        "run": {"until": 100, "every": 1},
    }


def _action(action: Action) -> dict[str, Any]:
    changes = {"set": {key: _formula(tree) for key, tree in action.set.items()}}
    if action.when is None:
        return {"at": action.at} | changes
    unusual = {
        "fire_at_start": None if action.fire_at_start else False,
        "use_values_from_trigger_time": action.values_from_trigger or None,
        "persistent": None if action.persistent else False,
    }
    return (
        {"when": str(action.when)} | changes | {k: v for k, v in unusual.items() if v is not None}
    )


def _dynamics(
    document: dict[str, Any],
    events: list[Event],
    derivatives: dict[str, Expr],
    symbols: Symbols,
    label: str,
) -> dict[str, Any]:
    """Return [equations] if the model has only rate rules, and otherwise [events].

    Where there are both reactions and rate rules, events are derived from the rules.
    """
    equations = {"equations": {key: str(derivatives.get(key, ZERO)) for key in document["initial"]}}
    if not events:
        return equations
    if derivatives:
        ruled = build(document | equations, label, label)
        symbols.notes += ruled.notes
        if ruled.refusal:  # as [events], they would be simulated
            flows = drift(events, ruled.compartments)
            return {"equations": {k: str(derivatives.get(k, v)) for k, v in flows.items()}}
        events = [*events, *ruled.events]
    return {"events": {e.name: {"move": e.move, "rate": _formula(e.rate)} for e in events}}


def _warn(notes: list[str], label: str) -> None:
    for note in notes[:_MAX_NOTES]:
        warn(f"{label}: {note}")
    if len(notes) > _MAX_NOTES:
        warn(f"{label}: there are {len(notes) - _MAX_NOTES} more notes like these.")
