"""Converts SBML events, which are triggered assignments, to actions."""

from dataclasses import dataclass, replace
from typing import Any

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import ONE, TIME, ZERO, Expr
from hivstoch.model.actions import Action
from hivstoch.model.sbml.quantities import Quantities
from hivstoch.model.sbml.symbols import Symbols


@dataclass(frozen=True)
class Trigger:
    """An SBML event as a conditional action, with its trigger condition and its priority."""

    action: Action
    condition: Expr
    priority: float | None


def read_triggers(symbols: Symbols) -> list[Trigger]:
    """Return the model's events that have a trigger, highest priority first."""
    found = []
    for number, event in enumerate(symbols.model.getListOfEvents(), 1):
        label = f"'{event.getId()}'" if event.isSetId() else str(number)
        with symbols.at(f"the event {label}"):
            if event.isSetTrigger() and event.getTrigger().isSetMath():
                found.append(_trigger(symbols, event))
    return sorted(found, key=lambda t: (t.priority is None, -(t.priority or 0)))


def _trigger(symbols: Symbols, event: Any) -> Trigger:
    delay = event.getDelay()
    if delay is not None and delay.isSetMath() and symbols.read(delay.getMath()) is not ZERO:
        raise InputError("has a delay, which is not supported.")
    priority = None
    if event.isSetPriority() and event.getPriority().isSetMath():
        tree = symbols.read(event.getPriority().getMath())
        if tree.names:
            raise InputError("has a priority that is not a plain number, which is not supported.")
        priority = constant(tree, {})
    trigger, is_level_2 = event.getTrigger(), event.getLevel() == 2
    condition = symbols.read(trigger.getMath())
    at_start = not (is_level_2 or trigger.getInitialValue())
    action = Action(
        0,
        _changes(symbols, event),
        when=condition,
        fire_at_start=at_start,
        values_from_trigger=event.getUseValuesFromTriggerTime(),
        persistent=is_level_2 or trigger.getPersistent(),
    )
    return Trigger(action, condition, priority)


def _changes(symbols: Symbols, event: Any) -> dict[str, Expr]:
    formulas = {a.getVariable(): a.getMath() for a in event.getListOfEventAssignments()}
    changes = {}
    for key, formula in formulas.items():
        if formula is None or key not in symbols.quantities:
            continue
        volume = symbols.volume(key)
        if volume is not ONE and _size_may_change(symbols, key, formulas):
            raise InputError(
                f"sets the concentration of '{key}' while the size of its compartment may change, "
                "which is not supported."
            )
        changes[symbols.names[key]] = symbols.read(formula) * volume
    return changes


def _size_may_change(symbols: Symbols, species: str, also_set: dict[str, Any]) -> bool:
    compartment = symbols.species[species].getCompartment()
    return compartment in also_set or compartment in symbols.rules


def actions(triggers: list[Trigger], quantities: Quantities) -> list[Action]:
    """Return the actions for `triggers`, each in the simplest form that behaves the same.

    A trigger on time alone becomes a timed action. SBML's options for simultaneous events are kept
    only where they can make a difference.
    """
    setters: dict[str, list[Trigger]] = {}
    for trigger in triggers:
        for key in trigger.action.set:
            setters.setdefault(key, []).append(trigger)
    interacting = [_interacts(trigger, setters, quantities) for trigger in triggers]
    found, keeps_order = [], any(interacting)
    for trigger, interacts in zip(triggers, interacting, strict=True):
        action = trigger.action
        if not interacts:
            action = replace(action, values_from_trigger=False, persistent=True)
        # Timed actions run before conditional ones, so convert only if the priorities still hold.
        at = None if keeps_order else _fixed_time(trigger.condition)
        keeps_order |= at is None and trigger.priority is not None
        found.append(action if at is None else replace(action, times=(at,), when=None))
    return [action for action in found if action.set]


def _fixed_time(condition: Expr) -> float | None:
    """Return the time in a condition such as `t >= 25`, or None for any other condition."""
    if condition.op not in (">=", "<=", "=="):
        return None
    clock, moment = condition.args[:: -1 if condition.op == "<=" else 1]
    return moment.value if clock is TIME and moment.op == "num" and moment.value > 0 else None


def _interacts(trigger: Trigger, setters: dict[str, list[Trigger]], quantities: Quantities) -> bool:
    """Return True if a simultaneous event can make this one's SBML options matter.

    That is so if it sets a value that this event reads at trigger time, or one in its trigger.
    """
    action, time = trigger.action, _fixed_time(trigger.condition)
    trees = [trigger.condition, *[*action.set.values()] * action.values_from_trigger]
    read = set().union(*(quantities.expanded(tree).names for tree in trees))
    others = (other for key in read for other in setters.get(key, ()) if other is not trigger)
    return any(time is None or _fixed_time(other.condition) in (None, time) for other in others)
