"""SBML events as actions."""

from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.evaluate import constant
from hivstoch.model.expr import ONE, TIME, ZERO, Expr
from hivstoch.model.parts import Action
from hivstoch.model.sbml.quantities import Quantities
from hivstoch.model.sbml.symbols import Symbols

_MOST_PAIRS = 500_000


@dataclass(frozen=True)
class Trigger:
    action: Action
    condition: Expr
    priority: float | None
    early_values: bool  # its values date from before any event of that instant
    persistent: bool  # it fires even if an earlier event of that instant undoes its condition


def read_triggers(symbols: Symbols) -> list[Trigger]:
    """The events that can fire, in the order in which those of one instant do."""
    found = []
    for number, event in enumerate(symbols.model.getListOfEvents(), 1):
        label = f"'{event.getId()}'" if event.isSetId() else str(number)
        with symbols.at(f"the event {label}"):
            if event.isSetTrigger() and event.getTrigger().isSetMath():
                found.append(_trigger(symbols, event, label))
    return sorted(found, key=lambda t: (t.priority is None, -(t.priority or 0)))


def _trigger(symbols: Symbols, event: Any, label: str) -> Trigger:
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
    return Trigger(
        Action(label, _changes(symbols, event), when=condition, fire_at_start=at_start),
        condition,
        priority,
        early_values=event.getUseValuesFromTriggerTime(),
        persistent=is_level_2 or trigger.getPersistent(),
    )


def _changes(symbols: Symbols, event: Any) -> dict[str, Expr]:
    formulas = {a.getVariable(): a.getMath() for a in event.getListOfEventAssignments()}
    changes = {}
    for key, formula in formulas.items():
        if formula is None or key not in symbols.quantities:
            continue
        per = symbols.per(key)
        if per is not ONE and _size_may_change(symbols, key, formulas):
            raise InputError(
                f"sets the concentration of '{key}' while the size of its compartment may change, "
                "which is not supported."
            )
        changes[symbols.names[key]] = symbols.read(formula) * per
    return changes


def _size_may_change(symbols: Symbols, species: str, also_set: dict[str, Any]) -> bool:
    space = symbols.species[species].getCompartment()
    return space in also_set or space in symbols.rules


def actions(symbols: Symbols, triggers: list[Trigger], quantities: Quantities) -> list[Action]:
    for first, second in islice(combinations(triggers, 2), _MOST_PAIRS):
        _check_together(symbols, first, second, quantities)
    found, keeps_place = [], False
    for trigger in triggers:
        # Timed actions run before conditional ones, which must not upset the priorities.
        at = None if keeps_place else _fixed_time(trigger.condition)
        keeps_place |= at is None and trigger.priority is not None
        found.append(trigger.action if at is None else replace(trigger.action, at=at, when=None))
    return [action for action in found if action.set]


def _fixed_time(condition: Expr) -> float | None:
    """The 25 of `t >= 25`."""
    if condition.op not in (">=", "<=", "=="):
        return None
    clock, moment = condition.args[:: -1 if condition.op == "<=" else 1]
    return moment.value if clock is TIME and moment.op == "num" and moment.value > 0 else None


def _check_together(
    symbols: Symbols, first: Trigger, second: Trigger, quantities: Quantities
) -> None:
    """Our actions of one instant each see the last one's work. SBML's may be told not to."""
    times = [_fixed_time(trigger.condition) for trigger in (first, second)]
    if None not in times and times[0] != times[1]:
        return
    read = [*second.action.set.values()] * second.early_values
    read += [second.condition] * (not second.persistent)
    if all(quantities.written_out(tree).names.isdisjoint(first.action.set) for tree in read):
        return
    pair = f"events {first.action.label} and {second.action.label}"
    timed = ["t" in quantities.written_out(t.condition).names for t in (first, second)]
    if first.condition is second.condition or None not in times:
        symbols.faults.append(
            f"the {pair} fire together, and the second must not see what the first sets, which "
            "is not supported. Merge them into one event."
        )
    elif times == [None, None] or all(timed):
        note = f"If the {pair} fire at one instant, the second sees what the first has set"
        symbols.notes[f"{note}, though the file asks otherwise."] = None
