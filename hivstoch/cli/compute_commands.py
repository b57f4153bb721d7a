"""The commands that compute something. Each passes its flags to the function of the same name."""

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
    Out,
    Overwrite,
    Replicates,
    Resume,
    Scale,
    Scheduler,
    Seed,
    Set,
    Until,
    Workers,
    count,
    option,
)
from hivstoch.errors import InputError

if TYPE_CHECKING:
    from hivstoch.model.scenario import Scenario

_PASSED_ON = (
    "until",
    "every",
    "scale",
    "replicates",
    "method",
    "seed",
    "workers",
    "overwrite",
    "resume",
    "out",
)


def _study(kind: str, flags: dict[str, Any], own: dict[str, Any], *others: "Scenario") -> Any:
    """`flags` are the command's local variables, and `own` the arguments peculiar to it."""
    from hivstoch import api

    scenario = flags.get("base") or inputs.scenario(
        flags["model"], flags["changes"], flags["infected"]
    )
    shared = {key: flags.get(key) for key in _PASSED_ON} | {"client": flags.get("scheduler")}
    arguments = inputs.arguments(flags["model"], kind, own | shared)
    arguments.pop("others", None)
    if kind != "ode" or flags["csv"]:
        arguments.setdefault("out", inputs.default_folder(scenario.name, kind))
    function = getattr(api, "solved" if kind == "ode" else kind)
    result = function(scenario, *others, **arguments, report=False)
    _present(result, flags["json"], flags["csv"])
    return result


def _present(result: "ResultBase", json: bool, csv: bool) -> None:
    from hivstoch import results
    from hivstoch.cli import terminal
    from hivstoch.progress import listener

    if watcher := listener.get():
        watcher.close()
    if result.out:
        results.report(result.out, csv=csv)
    if json:
        terminal.as_json(result.to_dict())
    else:
        terminal.findings(result)


def run(
    model: Model,
    keep: Annotated[int | None, count("Store only the first N trajectories.")] = None,
    people: Annotated[bool, option("Also record each person's moves.", None, "--people")] = False,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    replicates: Replicates = None,
    method: Method = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Simulate an ensemble beside the ODE."""
    _study("run", locals(), {"keep": keep, "people": people or None})


def ode(
    model: Model,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    out: Annotated[
        str | None, option("Also save it, with a figure, in this folder.", "DIR")
    ] = None,
    overwrite: Overwrite = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Solve the ODE."""
    _study("ode", locals(), {})


def extinction(
    model: Model,
    by: Annotated[
        float | None, option("Has it ended by this time? By default the run's end.", "TIME")
    ] = None,
    before: Annotated[
        int | None, count("Does it end before N people are infected at once?")
    ] = None,
    of: Annotated[str | None, option("transmission (the default) or infection.", "WHAT")] = None,
    estimator: Annotated[
        list[str] | None,
        option(
            "simulate, branching, master or splitting. Repeatable; by default the first two.",
            "NAME",
        ),
    ] = None,
    precision: Annotated[
        float | None, option("Simulate until the 95% interval is this narrow.", "WIDTH")
    ] = None,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    replicates: Replicates = None,
    method: Method = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Estimate the chance that the epidemic dies out."""
    own = {"by": by, "before": before, "of": of, "estimator": estimator or None}
    _study("extinction", locals(), own | {"precision": precision})


def validate(
    model: Model,
    tolerance: Annotated[
        float | None, option("The gap allowed beyond sampling error; 0.01 by default.", "SHARE")
    ] = None,
    scales: Annotated[
        str | None, option("Multiples of the model's size to run, such as 1,4,16.", "A,B")
    ] = None,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    replicates: Replicates = None,
    method: Method = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Check that ensemble means converge to the ODE as the population grows."""
    own = {"tolerance": tolerance, "scales": inputs.numbers("--scales", scales)}
    if not _study("validate", locals(), own).passed:
        raise typer.Exit(1)


def analyze(
    model: Model,
    at: Annotated[
        float | None, option("Freeze parameters at this time; by default the start.", "TIME")
    ] = None,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    out: Out = None,
    overwrite: Overwrite = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Work out R0, equilibria, stability and sensitivity, and check printed claims."""
    _study("analyze", locals(), {"at": at})


def sweep(
    model: Model,
    vary: Annotated[
        list[str] | None,
        option(
            "NAME=a,b,c or NAME=low:high:count. Repeatable; by default the file's sweep.",
            "NAME=VALUES",
        ),
    ] = None,
    sample: Annotated[
        int | None, count("Draw N points over the ranges, as a Latin hypercube.")
    ] = None,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    replicates: Replicates = None,
    method: Method = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Run a grid or a sample of parameters and start values."""
    _study("sweep", locals(), {"vary": inputs.pairs("--vary", vary) or None, "sample": sample})


def compare(
    model: Annotated[str, typer.Argument(metavar="BASE", help="The model to compare with.")],
    others: Annotated[
        list[str] | None, typer.Argument(metavar="OTHER...", help="The alternatives.")
    ] = None,
    against: Annotated[
        list[str] | None,
        option("An alternative: the base with these values. Repeatable.", "NAME=VALUE,..."),
    ] = None,
    paired: Annotated[
        bool | None,
        option(
            "Couple the runs where that can be done; the default.", None, "--paired/--no-paired"
        ),
    ] = None,
    changes: Set = None,
    infected: Infected = None,
    scale: Scale = None,
    until: Until = None,
    every: Every = None,
    replicates: Replicates = None,
    method: Method = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    overwrite: Overwrite = False,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """Compare alternatives with a base: differences, and infections averted.

    --set applies to each scenario that has the name.
    """
    scenarios = [inputs.scenario(name, None, infected) for name in (model, *(others or ()))]
    if not others and not against:
        scenarios += inputs.arguments(model, "compare", {}).get("others", [])
    base, *arms = _with_changes(scenarios, inputs.values("--set", changes))
    arms += [base.set(inputs.values("--against", inputs.listed(text))) for text in against or ()]
    _study("compare", locals(), {"paired": paired}, *arms)


def _with_changes(scenarios: list["Scenario"], changes: dict[str, float | str]) -> list["Scenario"]:
    from hivstoch.expressions.lexer import plain

    def value(scenario: "Scenario", key: str) -> Any:
        return scenario.schedules.get(key) or {**scenario.parameters, **scenario.initial}.get(key)

    for key in map(plain, changes):
        if len({value(scenario, key) for scenario in scenarios} - {None}) > 1:
            raise InputError(
                f"--set applies to every scenario, so it would wipe out their difference in {key}. "
                "Change it in the file, or use --against."
            )
    nowhere = {k for k in changes if all(value(s, plain(k)) is None for s in scenarios)}
    return [
        s.set({k: v for k, v in changes.items() if k in nowhere or value(s, plain(k)) is not None})
        for s in scenarios
    ]
