"""The `hivstoch` command. Its modules import numpy and numba late, to keep --help quick."""

import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from hivstoch.cli import compute_commands, file_commands
from hivstoch.cli.error_handling import (
    INTERRUPTED,
    guarded,
    reserve_stdout,
    stop_soon_after_interrupt,
)
from hivstoch.kinds import KINDS
from hivstoch.version import __version__


class _BareSwitches:
    """Keeps --help from showing a type, <bool>, beside each flag that takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_BareSwitches, TyperCommand):
    pass


class _Group(_BareSwitches, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "list": file_commands.list_models,
    "new": file_commands.new,
    "show": file_commands.show,
    **{name: getattr(compute_commands, name) for name in KINDS},
    "report": file_commands.report,
    "convert": file_commands.convert,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, cls=_Command)(guarded(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"hivstoch {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Stochastic ensembles, extinction probabilities and checks for ODE models of HIV.

    Try: hivstoch run sicat
    """


def main() -> None:
    if "--json" in sys.argv:
        reserve_stdout()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console lacks Greek letters
    stop_soon_after_interrupt()
    gc.set_threshold(50_000)  # imports and the compiler make many long-lived objects
    try:
        app(prog_name="hivstoch")
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:  # a thread that is still compiling must not hold us up
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(INTERRUPTED)
        gc.freeze()  # skips the final garbage collection, which takes longer than a small run
        raise
