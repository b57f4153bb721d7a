"""The commands that show, write and convert files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivstoch.cli import inputs
from hivstoch.cli.options import (
    Csv,
    Every,
    Infected,
    Json,
    Method,
    Model,
    Overwrite,
    Scale,
    Set,
    Until,
    option,
)
from hivstoch.errors import InputError

if TYPE_CHECKING:
    from hivstoch.model.scenario import Scenario

_COPY_HEADER = """\
# A copy to change as you like. [parameters] and [initial] hold numbers or "expressions", and
# [equations] the right-hand sides as a paper prints them. Check your changes with:
#   hivstoch show FILE

"""


def list_models(json: Json = False) -> None:
    """List the built-in models."""
    from hivstoch.cli import terminal
    from hivstoch.model.files.load import built_ins, load

    models = [load(name) for name in built_ins()]
    if json:
        about = (
            {"name": m.name, "title": m.title, "source": m.source, "compartments": m.compartments}
            for m in models
        )
        return terminal.as_json({"models": list(about)})
    rows = [(m.name, m.title, " ".join(m.compartments)) for m in models]
    terminal.table("Built-in models", ["name", "subject", "compartments"], rows)
    terminal.line("\nSee one with `hivstoch show NAME`, or run it with `hivstoch run NAME`.")


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The TOML file to write.")],
    model: Annotated[
        str | None, option("Start from a copy of this model.", "MODEL", "--from")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write a commented scenario to start from."""
    from hivstoch.model.files.export import to_toml, write_new
    from hivstoch.model.files.load import built_ins

    if model is None:
        text = Path(__file__).with_name("template.toml").read_text(encoding="utf-8")
    elif model in built_ins():
        text = _COPY_HEADER + built_ins()[model].read_text(encoding="utf-8")
    else:
        text = _COPY_HEADER + to_toml(inputs.scenario(model).to_dict())
    if file.suffix.lower() in (".xml", ".sbml"):
        raise InputError("`new` writes TOML. To write SBML, use `hivstoch convert`.")
    write_new(file, text, overwrite=overwrite)
    _wrote(file, json, f"Edit it, then try: hivstoch run {file}")


def convert(
    source: Annotated[
        str, typer.Argument(metavar="IN", help="A built-in name, or a TOML or SBML file.")
    ],
    target: Annotated[
        Path, typer.Argument(metavar="OUT", help="A .toml, .xml or .sbml file to write.")
    ],
    changes: Set = None,
    infected: Infected = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Convert TOML to SBML, or SBML to TOML."""
    from hivstoch.model.files import export as module

    _wrote(
        module.convert(inputs.scenario(source, changes, infected), target, overwrite=overwrite),
        json,
    )


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    format: Annotated[str, option("Of the files in figures/: png, svg or pdf.", "NAME")] = "png",
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Rebuild the figures and the page of a result folder."""
    from hivstoch import results

    _wrote(results.report(folder, format=format, csv=csv), json)


def _wrote(path: Path, json: bool, more: str = "") -> None:
    from hivstoch.cli import terminal

    if json:
        return terminal.as_json({"out": str(path)})
    terminal.line(f"Wrote {path}. {more}" if more else f"Wrote {path}")


def show(
    model: Model,
    code: Annotated[bool, option("Print the generated module instead.", None, "--code")] = False,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    method: Method = None,
    json: Json = False,
) -> None:
    """Show a model's parameters, equations and events."""
    from hivstoch.cli import terminal

    scenario = inputs.scenario(model, changes, infected)
    scenario = scenario.with_settings(scale=scale, until=until, every=every, method=method)
    facts = _described(scenario) | ({"code": _code(scenario)} if code else {})
    if json:
        terminal.as_json(facts)
    elif code:
        typer.echo(facts["code"], nl=False)
    else:
        _print_described(scenario, facts)


def _code(scenario: "Scenario") -> str:
    from hivstoch.engine.method_selection import solver_for
    from hivstoch.model.flatten import flatten

    system, method = flatten(scenario), scenario.settings.method
    if method == "auto":
        method = "agents" if system.has_waits else "exact"
    return solver_for(system, method, scenario.settings.times()).source


def _described(scenario: "Scenario") -> dict[str, Any]:
    from hivstoch.model.flatten import flatten
    from hivstoch.model.mean_field import drift

    equations = scenario.equations or drift(scenario.events, scenario.compartments)
    watch = flatten(scenario).monitored.get("transmission")
    return {
        "name": scenario.name,
        "title": scenario.title,
        "source": scenario.source,
        "time_unit": scenario.time_unit,
        "parameters": dict(scenario.parameters),
        "initial": dict(scenario.initial),
        "infected": scenario.infected,
        "transmitting": watch.members if watch else [],
        "definitions": {key: str(tree) for key, tree in scenario.definitions.items()},
        "equations": {key: str(tree) for key, tree in equations.items()},
        "events": [
            {
                "name": e.name,
                "move": e.move,
                "rate": None if e.wait else str(e.rate),
                "wait": e.wait and str(e.wait),
            }
            for e in scenario.events
        ],
        "outputs": {
            k: f"count of {', '.join(v)}" if isinstance(v, tuple) else str(v)
            for k, v in scenario.outputs.items()
        },
        "schedules": {key: vars(schedule) for key, schedule in scenario.schedules.items()},
        "actions": [
            {
                "action": a.label,
                "set": {k: str(v) for k, v in a.set.items()},
                "moves": [
                    {"move": m.text, "share" if m.is_share else "count": str(m.amount)}
                    for m in a.moves
                ],
            }
            for a in scenario.actions
        ],
        "settings": vars(scenario.settings),
        "notes": scenario.notes,
    }


def _print_described(scenario: "Scenario", facts: dict[str, Any]) -> None:
    from hivstoch.cli import terminal

    terminal.line(scenario.title, "bold")
    for text in filter(None, (scenario.source, scenario.about)):
        terminal.line(text)
    for title, key, unit in (
        ("Compartments", "initial", "start"),
        ("Parameters", "parameters", "value"),
    ):
        rows = [(k, f"{v:.10g}", scenario.meanings.get(k, "")) for k, v in facts[key].items()]
        terminal.table(title, ["name", unit, "meaning" if scenario.meanings else ""], rows)
    terminal.table("Definitions", ["name", "is"], facts["definitions"].items())
    title = "Equations" if scenario.equations else "Equations that the events imply"
    terminal.table(title, ["", ""], [(f"d{k}/dt =", v) for k, v in facts["equations"].items()])
    is_named = any(event["name"] != event["move"] for event in facts["events"])
    events = [
        (e["name"], e["move"], e["rate"] or f"after {e['wait']}")[not is_named :]
        for e in facts["events"]
    ]
    terminal.table("Events", ["name", "move", "rate"][not is_named :], events)
    terminal.table("Outputs", ["name", "is"], facts["outputs"].items())
    knots = [
        (
            k,
            s.between,
            ", ".join(f"{v:g} at {t:g}" for t, v in list(zip(s.times, s.values, strict=True))[:12])
            + ", ..." * (len(s.times) > 12),
        )
        for k, s in scenario.schedules.items()
    ]
    terminal.table("Schedules", ["name", "between", "values"], knots)
    actions = [
        (a.label, ", ".join([*(f"{k} = {v}" for k, v in a.set.items()), *map(str, a.moves)]))
        for a in scenario.actions
    ]
    terminal.table("Actions", ["", "does"], actions)
    run = scenario.settings
    terminal.line(
        f"\nFrom {run.start:g} to {run.until:g}, every {run.every:g} {scenario.time_unit}".rstrip()
        + f", at scale {run.scale:g}."
    )
    if scenario.infected:
        able = ", ".join(facts["transmitting"]) or "none"
        terminal.line(
            f"Infected: {', '.join(scenario.infected)}. Can infect, or can come to: {able}."
        )
    terminal.notes(scenario.notes)
