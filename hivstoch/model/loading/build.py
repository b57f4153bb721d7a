"""A tidy document to a checked scenario: values, then events, then what refers to them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hivstoch import limits
from hivstoch.errors import suggest
from hivstoch.expressions.evaluate import constant, evaluate_all
from hivstoch.expressions.rounding import tolerant
from hivstoch.expressions.tree import Expr, call, number_text
from hivstoch.model.derivation.derive import Reading
from hivstoch.model.elements import Schedule
from hivstoch.model.infection import infections
from hivstoch.model.loading import counts, sections
from hivstoch.model.loading.action_section import read_actions
from hivstoch.model.loading.diagnostics import Reader
from hivstoch.model.loading.document import tidy
from hivstoch.model.loading.equation_section import read_equations
from hivstoch.model.loading.new_values import overridden_by, with_new_values
from hivstoch.model.loading.observation_section import read_observations
from hivstoch.model.loading.prior_section import read_adjustments, read_priors
from hivstoch.model.loading.provenance import Provenance
from hivstoch.model.mean_field import disagreements
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.values import ReadOnlyDict


def build(
    document: dict[str, Any], name: str, origin: str, *, provenance: Provenance | None = None
) -> Scenario:
    reader = Reader(document, origin, provenance)
    settings = sections.settings(reader)
    schedules = sections.schedules(reader)
    definitions = _expressions(reader, "definitions")
    formulas = _expressions(reader, "parameters") | _expressions(reader, "initial")
    values, starts = _values(reader, formulas | definitions, schedules, settings.start)
    equations = _equations(reader)
    events = sections.events(reader, values)
    actions = read_actions(reader, values, settings)
    infected = _infected(reader)
    reading = Reading(tuple(events), ())
    if equations and not events and not reader.errors:
        with reader.at("equations"):
            reading = read_equations(reader, equations, definitions, values, infected)
            events = list(reading.events)
    elif equations and not reader.errors:
        for compartment, problem in disagreements(equations, events, reader.expansions, values):
            reader.report(("equations", compartment), problem)
    if len(events) > limits.EVENTS:
        reader.report(("equations",), f"give more than the limit of {limits.EVENTS:,} events.")
    chosen = counts.infection_events(reader, events, infected)
    new_cases = chosen or tuple(events[j].name for j in infections(events, infected))
    outputs = counts.outputs(reader, events, actions, new_cases if infected else None)
    periods = counts.periods(reader, values)
    priors, adjustments = read_priors(reader, values), read_adjustments(reader)
    observations = read_observations(reader, values, outputs, bool(infected))
    sections.check_references(reader, settings, len(outputs))
    reader.finish()
    return Scenario(
        name=name,
        title=document.get("title") or name,
        source=document.get("source", ""),
        about=document.get("about", ""),
        time_unit=document.get("time_unit", ""),
        infected=infected,
        infection_events=chosen,
        parameters=ReadOnlyDict({key: values[key] for key in reader.parameters}),
        initial=ReadOnlyDict({key: values[key] for key in reader.compartments}),
        meanings=ReadOnlyDict(_meanings(reader)),
        definitions=ReadOnlyDict(definitions),
        equations=ReadOnlyDict(equations),
        events=tuple(events),
        outputs=ReadOnlyDict(outputs),
        periods=ReadOnlyDict({key: constant(tree, values) for key, tree in periods.items()}),
        schedules=ReadOnlyDict(schedules),
        actions=tuple(actions),
        priors=ReadOnlyDict(priors),
        observations=ReadOnlyDict(observations),
        adjustments=ReadOnlyDict(adjustments),
        formulas=ReadOnlyDict(formulas),
        period_formulas=ReadOnlyDict(periods),
        sweep=ReadOnlyDict(
            {k: v if isinstance(v, str) else tuple(v) for k, v in reader.entries("sweep")}
        ),
        printed=ReadOnlyDict(reader.section("printed")),
        settings=settings,
        layout=reader.layout,
        notes=reading.notes,
        reading=reading,
        expansions=ReadOnlyDict(reader.expansions),
        starts=ReadOnlyDict(starts),
        in_people=ReadOnlyDict(
            {
                key: entry["people"]
                for key, entry in reader.entries("outputs")
                if isinstance(entry, dict) and "people" in entry
            }
        ),
        document=document,
        rebuild=rebuild,
        merged=overridden_by,
        with_new_values=with_new_values,
        used_names=frozenset(reader.used),
    )


def rebuild(document: dict[str, Any], name: str) -> Scenario:
    """The scenario of a document that stands alone, as `Scenario.to_dict` gives it."""
    return build(tidy(document), name, origin=name)


def _expressions(reader: Reader, section: str) -> dict[str, Expr]:
    return {key: reader.expression(value, section, key) for key, value in reader.entries(section)}


def _values(
    reader: Reader, typed: dict[str, Expr], schedules: dict[str, Schedule], start: float
) -> tuple[dict[str, float], dict[str, Expr]]:
    """Every name's value at the start, and the compartments' as expressions.

    Also fills in the reader's expansions, and the numbers of the schedules.
    """
    starts = {}
    home = {key: s for s in ("definitions", "initial", "parameters") for key in reader.section(s)}
    home |= dict.fromkeys(schedules, "schedules")
    trees = {
        key: call("+", *each.formulas[0], *each.formulas[1]) for key, each in schedules.items()
    }
    trees |= {key: tree for key, tree in typed.items() if key not in schedules and key != "t"}
    assigned = {key for _, action in reader.entries("actions") for key in action.get("set", ())}
    values = dict.fromkeys(reader.known, 1.0) | {"t": start, "pi": math.pi}
    for key, value in _evaluated(reader.in_order(trees, home), trees, values):
        if key in schedules:
            schedules[key] = sections.evaluated(reader, key, schedules[key], values)
            values[key] = float(schedules[key].at(start))
            continue
        path = (home[key], key)
        flat = reader.expanded(trees[key], *path)
        values[key] = value
        if not reader.guessed.isdisjoint(trees[key].names):
            reader.guessed.add(key)
            value = values[key] = 1.0
        if path[0] == "definitions" or (path[0] == "parameters" and flat.names):
            reader.expansions[key] = flat
        if path[0] == "definitions":
            continue
        if path[0] == "initial":
            starts[key] = flat
        if path[0] == "parameters":
            if key in assigned:
                reader.expansions.pop(key, None)
            if people := sorted(used for used in flat.names if used in reader.compartments):
                reader.report(path, f"uses the compartment {people[0]}. Move it to [definitions].")
        if not math.isfinite(value):
            reader.report(path, f"comes to {value}, not a finite number.")
            values[key] = 1.0
        elif path[0] == "initial" and value < 0:
            reader.report(path, f"is negative ({number_text(value)}). Start with 0 people or more.")
    return values, starts


def _evaluated(
    order: list[str], trees: Mapping[str, Expr], values: Mapping[str, float]
) -> Iterator[tuple[str, float]]:
    """Each name and its value, which the caller puts in `values`.

    Names that do not use one another are worked out together, since cells share many parts.
    """
    batch: dict[str, Expr] = {}
    for key in order:
        if not batch.keys().isdisjoint(trees[key].names):
            yield from zip(batch, _constants(batch.values(), values), strict=True)
            batch = {}
        batch[key] = trees[key]
    yield from zip(batch, _constants(batch.values(), values), strict=True)


def _constants(trees: Iterable[Expr], values: Mapping[str, float]) -> list[float]:
    together = tolerant(call("+", *trees))
    return [float(value) for value in evaluate_all(together.args, values, snap=True)]


def _equations(reader: Reader) -> dict[str, Expr]:
    typed = reader.section("equations")
    if not typed and not reader.section("events"):
        reader.report((), "has no [equations] and no [events]. Give one of them.")
    equations = _expressions(reader, "equations")
    lacking = [key for key in reader.compartments if typed and key not in typed]
    for key, tree in equations.items():
        reader.expanded(tree, "equations", key)
        if key not in reader.compartments:
            hint = suggest(key, lacking) or " Give it a start value there."
            reader.report(("equations", key), f"is not a compartment in [initial].{hint}")
    if typed.keys() <= reader.compartments.keys():  # otherwise, likely the same slip again
        for key in lacking:
            reader.report(
                ("equations", key), f'is missing. If it never changes, write {key} = "0".'
            )
    return {key: equations[key] for key in reader.compartments if key in equations}


def _infected(reader: Reader) -> tuple[str, ...]:
    listed = dict.fromkeys(key for _, key in reader.entries("infected"))
    for key in listed:
        if key not in reader.compartments:
            hint = suggest(key, reader.compartments)
            reader.report(("infected",), f"'{key[:80]}' is not a compartment in [initial].{hint}")
    return tuple(listed)


def _meanings(reader: Reader) -> dict[str, str]:
    entries = [*reader.entries("parameters"), *reader.entries("initial")]
    return {k: v["about"] for k, v in entries if isinstance(v, dict) and v.get("about")}


def unused_parameters(scenario: Scenario) -> list[str]:
    unused = (key for key in scenario.parameters if key not in scenario.used_names)
    return list(dict.fromkeys(map(bare, unused)))
