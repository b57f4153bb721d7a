"""The model in a reader's terms: its equations, and tables of its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup

from hivstoch.expressions.tree import Expr, name, num, product, total
from hivstoch.model.actions import Action
from hivstoch.model.elements import Event, Schedule
from hivstoch.model.loading.build import build
from hivstoch.model.scenario import Scenario
from hivstoch.render.notation import Notation

_MOST_POINTS = 12  # of a schedule


@dataclass(frozen=True)
class Table:
    """A table on the page. `numeric` lists the columns that are set flush right."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    numeric: Sequence[int] = ()


def equations(scenario: Scenario, notation: Notation) -> list[tuple[Markup, Markup]]:
    """The two sides of each equation, and then of each definition."""
    slopes = scenario.equations or {key: _implied(scenario, key) for key in scenario.initial}
    derivative = Markup("d{}/d<i>t</i>")
    sides = [(derivative.format(notation.html(key)), slope) for key, slope in slopes.items()]
    sides += [(notation.html(key), value) for key, value in scenario.definitions.items()]
    return [(left, notation.html(right)) for left, right in sides]


def _implied(scenario: Scenario, compartment: str) -> Expr:
    terms = []
    for event in scenario.events:
        if step := event.change.get(compartment):
            rate = name(event.reactants[0][0]) / event.wait.mean if event.wait else event.rate
            size = product([num(abs(step)), *(rate.args if rate.op == "*" else [rate])])
            terms.append(size if step > 0 else -size)
    return total(terms)


def tables(scenario: Scenario, notation: Notation) -> list[Table]:
    """The tables that have any rows, without the columns that are empty."""
    meaning, html = scenario.meanings, notation.html
    parameters = [
        (html(key), _code(key), _value(scenario, key), meaning.get(key, ""))
        for key in scenario.parameters
    ]
    compartments = [
        (html(key), f"{start:,.10g}", "yes" * (key in scenario.infected), meaning.get(key, ""))
        for key, start in scenario.initial.items()
    ]
    events = [(k, *_event(event, notation)) for k, event in enumerate(scenario.events, 1)]
    outputs = [
        (key, f"count of {', '.join(value)}" if isinstance(value, tuple) else html(value))
        for key, value in scenario.outputs.items()
    ]
    schedules = [(html(key), *_schedule(value)) for key, value in scenario.schedules.items()]
    scale = scenario.settings.scale
    start = "at the start" if scale == 1 else f"at the start, before scaling by {scale:g}"
    found = [
        Table("Parameters", ["symbol", "name", "value", "meaning"], parameters),
        Table("Compartments", ["symbol", start, "infected", "meaning"], compartments),
        Table("Events", ["no.", "move", "total rate", "name"], events),
        Table("Outputs", ["name", "is"], outputs),
        Table("Schedules", ["parameter", "between times", "time: value"], schedules),
        Table("Actions", ["when", "changes"], [_action(a, notation) for a in scenario.actions]),
    ]
    return [_without_empty_columns(table) for table in found if table.rows]


def alternatives(base: Scenario, others: Sequence[Mapping[str, Any]], labels: list[str]) -> Table:
    """What each stored alternative of a comparison changes."""
    before, rows = _statements(base), []
    for label, other in zip(labels, others, strict=True):
        after = _statements(build(other["scenario"], other["name"], origin=other["name"]))
        changed = [key for key in before | after if before.get(key) != after.get(key)]
        rows += [(label, key, before.get(key, "none"), after.get(key, "none")) for key in changed]
    return Table("What the alternatives change", ["scenario", "in", "from", "to"], rows)


def _statements(scenario: Scenario) -> dict[str, Any]:
    notation = Notation(scenario)
    found: dict[str, Any] = {key: _value(scenario, key) for key in scenario.parameters}
    for key, schedule in scenario.schedules.items():
        found[key] = "{} schedule, {}".format(*_schedule(schedule))
    found |= {f"{key} at the start": f"{value:,.10g}" for key, value in scenario.initial.items()}
    found |= {key: notation.html(value) for key, value in scenario.definitions.items()}
    found |= {f"event {event.name}": _event(event, notation)[1] for event in scenario.events}
    for number, action in enumerate(scenario.actions, 1):
        found[f"action {number}"] = Markup("{}: {}").format(*_action(action, notation))
    return found


def _without_empty_columns(table: Table) -> Table:
    kept = [k for k in range(len(table.headers)) if any(row[k] for row in table.rows)]
    rows = [[row[k] for k in kept] for row in table.rows]
    return Table(table.title, [table.headers[k] for k in kept], rows)


def _code(text: str) -> Markup:
    return Markup("<code>{}</code>").format(text)


def _value(scenario: Scenario, key: str) -> str:
    text = f"{scenario.parameters[key]:.10g}"
    return f"{text} at the start" if key in scenario.schedules else text


def _event(event: Event, notation: Notation) -> tuple[Markup, Markup, str]:
    move = Markup('<span class="whole">{}</span>').format(
        notation.html(event.move.replace("->", "→"))
    )
    rate = notation.html(event.rate)
    if event.wait:
        parts = [f"{key} " + notation.html(value) for key, value in event.wait.arguments().items()]
        rate = f"after a {event.wait.distribution} wait: " + Markup(", ").join(parts)
    return move, rate, "" if event.name == event.move else event.name


def _schedule(schedule: Schedule) -> tuple[str, str]:
    points = [f"{t:.10g}:\xa0{v:.6g}" for t, v in zip(schedule.times, schedule.values, strict=True)]
    if len(points) > _MOST_POINTS:
        points[_MOST_POINTS - 2 : -1] = [f"… {len(points) - _MOST_POINTS + 1:,} more …"]
    return schedule.between, "; ".join(points)


def _action(action: Action, notation: Notation) -> tuple[Markup, Markup]:
    when = notation.html(action.when) if action.when else Markup("{}").format(action.timing)
    changes = [notation.html(key) + " to " + notation.html(new) for key, new in action.set.items()]
    for move in action.moves:
        size = (", a share of " if move.is_share else ", a count of ") + notation.html(move.amount)
        changes.append(notation.html(move.text.replace("->", "→")) + size)
    return when, Markup("; ").join(changes)
