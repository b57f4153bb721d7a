"""The arguments and flags that commands share."""

from typing import Annotated

import typer


def _whole(text: str) -> int:
    """Also reads 1e6 and 1_000_000."""
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def count(help: str, panel: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(parser=_whole, metavar="N", help=help, rich_help_panel=panel)


def option(
    help: str, metavar: str | None = None, *names: str, panel: str | None = None
) -> typer.models.OptionInfo:
    return typer.Option(
        *names, metavar=metavar, help=help, rich_help_panel=panel, show_default=False
    )


_MODEL, _RUN, _WHERE, _OUTPUT = "The model", "The run", "Where it runs", "Output"

Model = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A built-in name, a TOML or SBML file, or a result folder."
    ),
]
Set = Annotated[
    list[str] | None,
    option("Change a parameter or a start value. Repeatable.", "NAME=VALUE", "--set", panel=_MODEL),
]
Infected = Annotated[
    str | None, option("The infected compartments, if the file does not say.", "A,B", panel=_MODEL)
]
Scale = Annotated[
    float | None, option("The same ODE in a population W times the size.", "W", panel=_MODEL)
]
Until = Annotated[float | None, option("The end time.", "TIME", panel=_RUN)]
Every = Annotated[float | None, option("The time between output rows.", "TIME", panel=_RUN)]
Replicates = Annotated[int | None, count("How many replicates to simulate.", _RUN)]
Method = Annotated[str | None, option("auto, exact, tau or agents.", "NAME", panel=_RUN)]
Seed = Annotated[
    int | None, count("Fixes the results. If not given, one is drawn and printed.", _RUN)
]
Workers = Annotated[int | None, count("Threads; by default one for each core.", _WHERE)]
Scheduler = Annotated[
    str | None, option("Use the Dask cluster whose scheduler is here.", "ADDRESS", panel=_WHERE)
]
Out = Annotated[
    str | None, option("The result folder; by default a new one in outputs/.", "DIR", panel=_OUTPUT)
]
Overwrite = Annotated[
    bool, option("Replace what hivstoch wrote there before.", None, "--overwrite", panel=_OUTPUT)
]
Resume = Annotated[
    bool, option("Continue the work in that folder, or extend it.", None, "--resume", panel=_OUTPUT)
]
Csv = Annotated[bool, option("Also write the summaries as CSV.", None, "--csv", panel=_OUTPUT)]
Json = Annotated[
    bool, option("Print one JSON object and nothing else.", None, "--json", panel=_OUTPUT)
]
