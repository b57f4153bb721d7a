"""Figures of one replicate with people: the transmission tree, and individual timelines."""

from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hivstoch.ensemble import case_tables
from hivstoch.ensemble.levels import bare_names
from hivstoch.ensemble.result import Result
from hivstoch.render.drawing.axis_labels import time_axis
from hivstoch.render.drawing.bars import name_rows
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import GREY, INK, PALE, Chart, Plot, remark, series

_MOST_CASES, _MOST_PEOPLE = 80, 25
_MOST_REPLICATES, _MOST_MOVES = 10, 100_000  # that are searched for an outbreak
_ROOT: dict[str, Any] = {"marker": "o", "color": INK, "mfc": "white", "ls": ""}
_EXIT: dict[str, Any] = {"marker": "x", "color": INK, "ls": ""}
_HATCHES = ("", "////", "....", "\\\\\\\\")


def plots(result: Result) -> dict[str, Plot]:
    moves = cache(partial(_one_replicate, result))
    tree = Plot(
        "Who infected whom, in the largest outbreak among the first few replicates, so not a "
        "typical one. Each row is a case, for as long as it is infected, and hangs from its "
        "infector. The largest trees come first.",
        partial(_tree, result, moves),
    )
    timelines = Plot(
        "The compartments that some people passed through. They are drawn evenly from those who "
        f"{'were ever infected' if result.scenario.infected else 'ever moved'} in one replicate.",
        partial(_timelines, result, moves),
    )
    return ({"tree": tree} if result.scenario.infected else {}) | {"timelines": timelines}


def _one_replicate(result: Result) -> pd.DataFrame:
    """Return the moves in whichever of the first few replicates has the most infections."""
    people = result.first_moves(_MOST_MOVES, _MOST_REPLICATES)
    if people.empty:
        return people
    return people[people["replicate"] == people.groupby("replicate")["infector"].count().idxmax()]


def forest(cases: pd.DataFrame, most: int) -> pd.DataFrame:
    """Lay out at most `most` cases, taking the earliest of the largest transmission trees.

    Each case gets a `row`, and an `infector_row` that is -1 at a root.
    """
    latest: dict[int, int] = {}
    parents: list[int] = []
    roots: list[int] = []
    infectors = cases["infector"].fillna(-1).tolist()
    for case, (person, infector) in enumerate(zip(cases["person"], infectors, strict=True)):
        parents.append(latest.get(infector, -1))
        roots.append(case if parents[case] < 0 else roots[parents[case]])
        latest[person] = case
    sizes = Counter(roots)
    chosen = sorted(range(len(roots)), key=lambda k: (-sizes[roots[k]], roots[k]))[:most]
    children: dict[int, list[int]] = {case: [] for case in [-1, *chosen]}
    for case in chosen:
        children[parents[case]].append(case)
    # With the latest child nearest its infector, no link crosses another case's row.
    order, stack = [], children[-1][::-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]]
    rows = {case: row for row, case in enumerate(order)}
    above = [rows.get(parents[case], -1) for case in order]
    return cases.iloc[order].assign(row=range(len(order)), infector_row=above)


def _tree(result: Result, moves: Callable[[], pd.DataFrame]) -> Chart:
    scenario, settings = result.scenario, result.scenario.settings
    cases = case_tables.cases(moves(), scenario.infected)
    drawn = forest(cases, _MOST_CASES)
    caused = drawn[drawn["infector_row"] >= 0]
    caused = caused.assign(infector_stage=case_tables.without_levels(caused["infector_stage"]))
    groups = [("No known infector", drawn[drawn["infector_row"] < 0], _ROOT)]
    stages = [key for key in bare_names(scenario.infected) if key in {*caused["infector_stage"]}]
    for number, stage in enumerate(stages):
        look = series(number, marked=True) | {"linestyle": ""}
        groups.append((f"Infector in {stage}", caused[caused["infector_stage"] == stage], look))
    key = [(Line2D([], [], **look), label) for label, _, look in groups]
    name = _heading(moves(), len(drawn), len(cases), "cases")
    height = max(1.5, 0.075 * len(drawn))
    chart, (ax,) = panels(scenario.title, [name], time_axis(scenario), key, height=height)
    ax.hlines(drawn["row"], drawn["infected_at"], drawn["ended_at"].fillna(settings.until), PALE)
    ax.vlines(caused["infected_at"], caused["infector_row"], caused["row"], GREY, lw=0.7)
    for label, group, look in groups:
        ax.plot(group["infected_at"], group["row"], label=label, ms=3.8, clip_on=False, **look)
    ax.set(yticks=[], ylim=(len(drawn) + 0.5, -1), ylabel="Cases")
    _limit_time_axis(ax, settings.start, settings.until, drawn["infected_at"].max())
    if drawn.empty:
        remark(ax, "No one was infected.")
    return chart


def _heading(moves: pd.DataFrame, drawn: int, among: int, what: str) -> str:
    if not drawn:
        return ""
    some = f"all {among:,}" if drawn == among else f"{drawn} of {among:,}"
    return f"Replicate {moves['replicate'].iloc[0]}: {some} {what}"


def _limit_time_axis(ax: Axes, start: float, until: float, last: float) -> None:
    """End the time axis soon after the last thing that happens."""
    end = min(until, start + 1.15 * (last - start)) if last > start else until
    ax.set_xlim(start, end)
    ax.spines["left"].set_visible(False)


def _timelines(result: Result, moves: Callable[[], pd.DataFrame]) -> Chart:
    scenario, settings, every = result.scenario, result.scenario.settings, moves()
    notable = every["to"].isin(scenario.infected) if scenario.infected else every["from"].notna()
    among = every.loc[notable if notable.any() else every.index, "person"].unique()
    chosen = among[np.linspace(0, len(among) - 1, min(len(among), _MOST_PEOPLE)).astype(int)]
    stays = every[every["person"].isin(chosen)].copy()
    stays["row"] = stays["person"].map({person: row for row, person in enumerate(chosen)})
    stays["end"] = stays.groupby("person")["time"].shift(-1).fillna(settings.until)
    stays["to"] = case_tables.without_levels(stays["to"])
    looks = _fills([key for key in bare_names(scenario.compartments) if key in {*stays["to"]}])
    key: list[Any] = [(Patch(**look), compartment) for compartment, look in looks.items()]
    key.append((Line2D([], [], **_EXIT), "Left the population"))
    name = _heading(every, len(chosen), len(among), "people")
    height = max(1.0, 0.16 * len(chosen))
    chart, (ax,) = panels(scenario.title, [name], time_axis(scenario), key, height=height)
    for (compartment, row), own in stays.groupby(["to", "row"], observed=True):
        spans = list(zip(own["time"], own["end"] - own["time"], strict=True))
        ax.broken_barh(spans, (row - 0.35, 0.7), label=compartment, **looks[compartment])
    exits = stays[stays["to"].isna()]
    ax.plot(exits["time"], exits["row"], clip_on=False, **_EXIT)
    name_rows(ax, [str(person) for person in chosen])
    ax.set_ylabel("Person")
    _limit_time_axis(ax, settings.start, settings.until, stays["time"].max())
    return chart


def _fills(compartments: list[str]) -> dict[str, dict[str, Any]]:
    """Return a fill for each compartment, light to dark, with hatching if there are many."""
    shades = colormaps["YlGnBu"](np.linspace(0.08, 0.95, len(compartments)))
    hatches = _HATCHES if len(compartments) > 6 else ("",)
    return {
        key: {"facecolor": shade, "hatch": hatches[k % len(hatches)], "edgecolor": GREY, "lw": 0.3}
        for k, (key, shade) in enumerate(zip(compartments, shades, strict=True))
    }
