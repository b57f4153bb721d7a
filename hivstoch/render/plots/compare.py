"""Figures of `compare`: infections averted, and differences over time."""

from collections.abc import Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from hivstoch.analysis.compare.result import Comparison
from hivstoch.ensemble.ode_result import about
from hivstoch.render.drawing.axis_labels import headings, time_axis, unit
from hivstoch.render.drawing.panels import Key, panels
from hivstoch.render.drawing.style import GREY, Chart, Plot, band, series
from hivstoch.render.plots.breakdown import Breakdown, case, overview


def plots(result: Comparison) -> dict[str, Plot]:
    base, counter = result.scenario.name, result.facts["infections"]
    variables = sorted(result.summary["variable"].unique(), key=lambda key: key != counter)
    arms = result.summary.groupby("scenario", sort=False)
    held = [set(rows["variable"].unique()) for _, rows in arms]
    breakdown = Breakdown(
        about(result.scenario),
        [key for key in variables if all(key in own for own in held)],
        lambda: [case(str(label) * (len(arms) > 1), rows) for label, rows in arms],
        lambda key: f"Δ {unit(result.scenario, key).lower()}",
        f"Each alternative minus {base}: the mean difference",
    )
    spread = " The pale band holds 95% of the draws." * ("draws" in result.facts)
    averted = Plot(
        f"The mean number of infections averted so far against {base}, with its 95% interval. "
        f"Below zero, infections are added.{spread}",
        partial(_averted, result),
    )
    differences = Plot(
        f"Each alternative minus {base}: the mean difference, with its 95% interval.{spread}",
        partial(_differences, result),
        variables,
        usual=overview(result.scenario.compartments, variables),
        by=breakdown,
    )
    has_averted = any(arm["infections_averted"] for arm in result.scenarios)
    found = {"averted": averted} if has_averted else {}
    return found | {"differences": differences} | breakdown.large_outputs()


def _legend(result: Comparison) -> Key:
    return [(Line2D([], [], **series(k)), label) for k, label in enumerate(result.labels)]


def _averted(result: Comparison) -> Chart:
    scenario, table = result.scenario, result.summary
    chart, (ax,) = panels(scenario.title, [""], time_axis(scenario), _legend(result))
    _lines(ax, table[table["variable"] == result.facts["infections"]], result.labels, -1)
    ax.set_ylabel("Infections averted so far")
    return chart


def _differences(result: Comparison, chosen: Sequence[str]) -> Chart:
    scenario, groups = result.scenario, result.summary.groupby("variable")
    names = headings(scenario, chosen)
    chart, axes = panels(scenario.title, names, time_axis(scenario), _legend(result))
    for ax, name in zip(axes, chosen, strict=True):
        _lines(ax, groups.get_group(name), result.labels, 1)
        ax.set_ylabel(f"Δ {unit(scenario, name).lower()}")
    return chart


def _lines(ax: Axes, table: pd.DataFrame, labels: Sequence[str], sign: int) -> None:
    ax.axhline(0, color=GREY, lw=0.6)
    for number, label in enumerate(labels):
        rows, look = table[table["scenario"] == label], series(number)
        if "chance_lower" in rows:
            band(ax, rows["time"], sign * rows["q025"], sign * rows["q975"], look["color"], 0.1)
        band(ax, rows["time"], sign * rows["low"], sign * rows["high"], look["color"])
        ax.plot(rows["time"].to_numpy(), sign * rows["mean"].to_numpy(), label=label, **look)
