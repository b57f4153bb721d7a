"""Storing results, reading them back and drawing them."""

import os
import pkgutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

from hivstoch.ensemble.ode_result import OdeResult
from hivstoch.errors import InputError, RunError
from hivstoch.model.files.run_record import read_record, scenario_of
from hivstoch.model.values import names
from hivstoch.storage.locking import locked
from hivstoch.storage.reader import tables_of
from hivstoch.storage.result_base import ResultBase
from hivstoch.storage.writer import Destination, Folder, cannot_write, produce

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Found = TypeVar("Found", bound=ResultBase)
_CLASSES = {
    "run": "hivstoch.ensemble.result:Result",
    "ode": "hivstoch.ensemble.ode_result:OdeResult",
    "extinction": "hivstoch.analysis.extinction.result:Extinction",
    "validate": "hivstoch.analysis.validation.result:Validation",
    "analyze": "hivstoch.analysis.stability.result:Analysis",
    "sweep": "hivstoch.analysis.sweep.result:Sweep",
    "compare": "hivstoch.analysis.compare.result:Comparison",
}


def read(folder: str | os.PathLike[str]) -> Any:
    """The result that a folder holds, as the function that wrote it returned it.

    A folder that is unfinished or damaged raises an InputError that says what is there.
    """
    result = _read(Path(folder).expanduser())
    return result.values if isinstance(result, OdeResult) else result


def _read(path: Path) -> ResultBase:
    record = read_record(path)
    if record["kind"] not in _CLASSES:
        raise InputError(f"{path} holds a '{record['kind']}', which needs a later hivstoch.")
    tables = tables_of(path, record)
    arguments = (record["facts"], tables, record["arguments"], tuple(record["notes"]), path)
    return pkgutil.resolve_name(_CLASSES[record["kind"]])(scenario_of(path, record), *arguments)


def plot(
    result: ResultBase | pd.DataFrame | str | os.PathLike[str],
    figure: str | None = None,
    *,
    variables: Sequence[str] | None = None,
) -> "Figure":
    """A result's main figure, or the one named as in its folder's figures/.

    `result` can be a result folder. `variables` chooses the panels of a figure that has one for
    each variable.
    """
    from hivstoch.render.figures import one_figure

    if isinstance(result, str | os.PathLike):
        result = _read(Path(result).expanduser())
    return one_figure(result, figure, None if variables is None else names("variables", variables))


def report(folder: str | os.PathLike[str], *, format: str = "png", csv: bool = False) -> Path:
    """Rebuild a result folder's figures and page, and give the page's path.

    `format` is that of the files in figures/: png, svg or pdf. `csv` also exports the summaries.
    """
    from hivstoch.render.report.page import extras

    path = Path(folder).expanduser()
    read_record(path)
    with locked(path) as check_lock:
        record = read_record(path)
        had_csv = any(name.endswith(".csv") for name in record.get("extras", []))
        files = extras(_read(path), format, csv or had_csv)
        try:
            Folder(path, record, check_lock).add_extras(files)
        except OSError as error:
            raise RunError(
                f"{cannot_write(path, error)} The result is whole; for its page, run: hivstoch "
                f"report {path}"
            ) from error
    return path / "report.html"


def deliver(
    make: Callable[[Folder | None], Found],
    out: Destination | None,
    overwrite: bool,
    with_report: bool,
    resume: bool = False,
) -> Found:
    if out is None:
        if resume:
            raise InputError("resume=True needs `out`, the folder to go on from.")
        return make(None)
    path = produce(out, make, overwrite=overwrite, resume=resume)
    if with_report:
        report(path)
    return cast(Found, _read(path))
