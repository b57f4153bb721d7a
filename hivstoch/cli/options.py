"""The arguments and flags that commands share."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import typer


def _whole(text: str) -> int:
    """Parse a whole number, also when written as 1e6 or 1_000_000."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def count(help: str, panel: str | None = None) -> typer.models.OptionInfo:
    """Return an option that takes a whole number."""
    return typer.Option(parser=_whole, metavar="N", help=help, rich_help_panel=panel)


def option(
    help: str, metavar: str | None = None, *names: str, panel: str | None = None
) -> typer.models.OptionInfo:
    """Return an option whose default is left out of --help."""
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
Method = Annotated[str | None, option("auto, exact, tau, agents or ode.", "NAME", panel=_RUN)]
Overwrite = Annotated[
    bool, option("Replace what hivstoch wrote there before.", None, "--overwrite", panel=_OUTPUT)
]
Csv = Annotated[bool, option("Also write the summaries as CSV.", None, "--csv", panel=_OUTPUT)]
Json = Annotated[
    bool, option("Print one JSON object and nothing else.", None, "--json", panel=_OUTPUT)
]


Command = Callable[..., None]


@dataclass(frozen=True)
class Flags:
    """The values of the flags that the computing commands share, in the order of --help."""

    changes: Set = None
    infected: Infected = None
    scale: Scale = None
    until: Until = None
    every: Every = None
    replicates: Annotated[int | None, count("How many replicates to simulate.", _RUN)] = None
    method: Method = None
    draws: Annotated[
        str | None,
        option(
            "Give each replicate its own values: prior, a table or a fit.", "SOURCE", panel=_RUN
        ),
    ] = None
    forecast: Annotated[
        bool, option("Go on from a fit's last observation.", None, "--forecast", panel=_RUN)
    ] = False
    seed: Annotated[
        int | None, count("Fixes the results. If not given, one is drawn and printed.", _RUN)
    ] = None
    workers: Annotated[int | None, count("Threads; by default one for each core.", _WHERE)] = None
    scheduler: Annotated[
        str | None, option("Use the Dask cluster whose scheduler is here.", "ADDRESS", panel=_WHERE)
    ] = None
    out: Annotated[
        str | None,
        option("The result folder; by default a new one in outputs/.", "DIR", panel=_OUTPUT),
    ] = None
    overwrite: Overwrite = False
    resume: Annotated[
        bool,
        option("Continue the work in that folder, or extend it.", None, "--resume", panel=_OUTPUT),
    ] = False
    csv: Csv = False
    json: Json = False

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments for a function of the API, with None for any not given."""
        same = {"scale", "draws", *ENSEMBLE_FLAGS, "out", "overwrite"} - {"scheduler"}
        given = {name: value for name, value in vars(self).items() if name in same}
        return given | {
            "client": self.scheduler,
            "resume": self.resume or None,
            "forecast": self.forecast or None,
        }


_BASIC_FLAGS = ("changes", "infected", "scale", "out", "overwrite", "csv", "json")
ENSEMBLE_FLAGS = ("until", "every", "replicates", "method", "seed", "workers", "scheduler")


def with_flags(*names: str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command the basic flags, and the others that are named.

    The command gets their values in its parameter `flags`. Typer reads a command's options from
    its signature, so there `flags` is replaced by those fields of `Flags`. A parameter of the
    command's own takes the place of a shared flag of the same name.
    """

    def decorate(command: Command) -> Command:
        own = dict(inspect.signature(command).parameters)
        del own["flags"]
        wanted = {*_BASIC_FLAGS, *names} - own.keys()
        shared = {k: p for k, p in inspect.signature(Flags).parameters.items() if k in wanted}

        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            flags = Flags(**{name: given.pop(name) for name in wanted})
            command(flags=flags, **given)

        wrapper.__signature__ = inspect.Signature([*own.values(), *shared.values()])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {name: p.annotation for name, p in (own | shared).items()}
        return wrapper

    return decorate
