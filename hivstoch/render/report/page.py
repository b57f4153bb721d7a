"""The files that are made from a result for people to read: the page, the figures and CSV."""

import base64
from dataclasses import dataclass

import jinja2
import pandas as pd

from hivstoch.errors import InputError, suggest
from hivstoch.render import description
from hivstoch.render.csv_export import csv_files
from hivstoch.render.description import Table
from hivstoch.render.drawing.style import FORMATS
from hivstoch.render.figures import caption, draw, plots_of
from hivstoch.render.notation import Notation
from hivstoch.render.report import rerun_command
from hivstoch.render.report.diagram import diagram
from hivstoch.storage.result_base import ResultBase, shown
from hivstoch.version import __version__

_MOST_ROWS = 200
_MEDIA = {"png": "image/png", "svg": "image/svg+xml"}
_KINDS = {
    "run": "Stochastic ensemble",
    "ode": "Deterministic solution",
    "extinction": "Chance of extinction",
    "validate": "Convergence to the ODE",
    "analyze": "R₀, equilibria and sensitivity",
    "sweep": "Parameter sweep",
    "compare": "Comparison of scenarios",
}


@dataclass(frozen=True)
class _Picture:
    file: str
    caption: str
    address: str
    inches: tuple[float, ...]


def extras(result: ResultBase, format: str, csv: bool) -> dict[str, bytes]:
    """The content of each file, by its name within the result's folder."""
    if format not in FORMATS:
        raise InputError(f"Figures cannot be saved as '{format}'.{suggest(str(format), FORMATS)}")
    files, pictures = {}, []
    inline = format if format in _MEDIA else "png"
    for name, plot in plots_of(result).items():
        chart, file = draw(plot), f"figures/{name}.{format}"
        files[file] = chart.encoded(format)
        data = files[file] if inline == format else chart.encoded(inline)
        address = f"data:{_MEDIA[inline]};base64,{base64.b64encode(data).decode()}"
        pictures.append(_Picture(file, caption(plot), address, tuple(chart.get_size_inches())))
    files["report.html"] = _page(result, pictures).encode("utf-8", "replace")
    return files | (csv_files(result) if csv else {})


def _page(result: ResultBase, pictures: list[_Picture]) -> str:
    scenario, notation = result.scenario, Notation(result.scenario)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hivstoch.render.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        kind=_KINDS[result.kind],
        scenario=scenario,
        headline=result._headline(),
        pictures=pictures,
        findings=[table for table in _findings(result) if table.rows],
        notes=result.notes,
        is_base=result.kind == "compare",
        equations=description.equations(scenario, notation),
        has_waits=any(event.wait for event in scenario.events),
        diagram=diagram(scenario, notation),
        parts=description.tables(scenario, notation),
        folder=rerun_command.folder_name(result),
        command=rerun_command.command(result),
        python=rerun_command.python(result),
        version=__version__,
    )


def _findings(result: ResultBase) -> list[Table]:
    tables = [_table(title, table) for title, table in result._sections()]
    if result.kind == "compare":
        labels = [arm["scenario"] for arm in result._facts["scenarios"]]
        tables.append(description.alternatives(result.scenario, result.arguments["others"], labels))
    return tables


def _table(title: str, table: pd.DataFrame) -> Table:
    text = shown(table, _MOST_ROWS)
    numeric = [k for k in range(1, table.shape[1]) if _holds_numbers(text.iloc[:, k])]
    return Table(title, [str(header) for header in text.columns], text.to_numpy().tolist(), numeric)


def _holds_numbers(cells: pd.Series) -> bool:
    return 2 * sum(cell.lstrip("+-")[:1] in "0123456789" for cell in cells) > len(cells)
