"""The figure of `ode`: each variable over time."""

from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

from hivstoch.ensemble.levels import bare_names
from hivstoch.ensemble.ode_result import OdeResult
from hivstoch.render.drawing.axis_labels import from_zero, unit, with_meanings
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import BLUE, Chart, Plot, time_label
from hivstoch.render.plots.breakdown import Breakdown, overview


def plots(result: OdeResult) -> dict[str, Plot]:
    return of_table(result.values, partial(unit, result.scenario))


def is_solution(table: pd.DataFrame) -> bool:
    """Return True if a table has one row of numbers for each time, as `ode` returns."""
    numeric = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
    return numeric and "time" in table and table["time"].is_unique and min(table.shape) > 1


def of_table(table: pd.DataFrame, unit_of: Callable[[str], str] | None = None) -> dict[str, Plot]:
    """Return the figure of a solution table. `unit_of` gives the axis label of a variable."""
    people = table.attrs.get("compartments", ())
    counted = {*people, *bare_names(people)}
    unit_of = unit_of or (lambda key: "People" if key in counted else "Value")
    variables = [key for key in table.columns if key != "time"]
    what, draw = "The solution of the ODE", partial(_solution, table, unit_of)
    breakdown = Breakdown(
        table.attrs, variables, lambda: [("", table.set_index("time"), None)], unit_of, what
    )
    main = Plot(f"{what}.", draw, variables, usual=overview(people, variables), by=breakdown)
    return {"ode": main, **breakdown.large_outputs()}


def _solution(table: pd.DataFrame, unit_of: Callable[[str], str], chosen: Sequence[str]) -> Chart:
    times = table["time"].to_numpy()
    xlabel = time_label(table.attrs.get("time_unit", ""), times[0])
    titles = with_meanings(table.attrs.get("meanings", {}), chosen)
    chart, axes = panels(table.attrs.get("title", ""), titles, xlabel)
    for ax, key in zip(axes, chosen, strict=True):
        ax.plot(times, table[key].to_numpy(), color=BLUE)
        ax.set_ylabel(unit_of(key))
        from_zero(ax)
    return chart
