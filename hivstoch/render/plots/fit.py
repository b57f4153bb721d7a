"""Figures of `fit`: the data over the predictive bands, prior against posterior, pairs and R0."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hivstoch.inference.result import Fit
from hivstoch.model.distributions.priors import Prior
from hivstoch.render.drawing.axis_labels import from_zero, time_axis
from hivstoch.render.drawing.bars import histogram
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import (
    BLUE,
    INK,
    INNER,
    OUTER,
    RED,
    SKY,
    Chart,
    Plot,
    band,
    short,
)

_FEW_TIMES = 6  # with no more than this, each has a bar of its own
_MOST_PAIRS, _MOST_POINTS = 12, 1000
_DATA: dict[str, Any] = {"ls": "", "marker": "o", "ms": 2.8, "color": INK}
_PRIOR: dict[str, Any] = {"color": INK, "lw": 1}


def plots(result: Fit) -> dict[str, Plot]:
    series, names = list(result.predictive["observation"].unique()), list(result.posterior)
    is_filtered = bool(result.facts["particles"])
    seen = " Each prediction has seen the data before it." * is_filtered
    found = {
        "predictive": Plot(
            "The data, over the ranges in which the fit expects 50% and 95% of such values. Those "
            f"outside are red, and a triangle is an upper bound.{seen}",
            partial(_predictive, result, ""),
            series,
        )
    }
    if is_filtered:
        found["simulations"] = Plot(
            "The data, over simulations from the posterior that do not see them. These show how "
            "differently the same values could have turned out.",
            partial(_predictive, result, "unfiltered_"),
            series,
        )
    found["posterior"] = Plot(
        "What the data have taught: each value's posterior, and its prior over the same range.",
        partial(_marginals, result),
        names,
    )
    if len(names) > 1:
        found["pairs"] = Plot(
            "Posterior draws of the most strongly correlated pairs. A narrow ridge means that the "
            "data settle a combination of the two, and not each.",
            partial(_pairs, result),
        )
    if "r0" in result.tables:
        found["r0"] = Plot("R0 at the start, over the posterior.", partial(_r0, result))
    return found


def _predictive(result: Fit, prefix: str, chosen: Sequence[str]) -> Chart:
    key = [
        (Line2D([], [], **_DATA), "Data"),
        (Line2D([], [], color=BLUE), "Median prediction"),
        (Patch(color=INNER, lw=0), "Middle 50%"),
        (Patch(color=OUTER, lw=0), "Middle 95%"),
    ]
    chart, axes = panels(result.scenario.title, chosen, time_axis(result.scenario), key)
    groups = result.predictive.groupby("observation")
    for ax, name in zip(axes, chosen, strict=True):
        rows = groups.get_group(name)
        _bands(ax, rows, prefix)
        is_outside = rows["is_outside"] & (not prefix)
        for (is_red, is_bound), some in rows.groupby([is_outside, "is_bound"]):
            look: dict[str, Any] = _DATA | {
                "color": RED if is_red else INK,
                "marker": "v" if is_bound else "o",
            }
            ax.plot(
                some["time"].to_numpy(),
                some["value"].to_numpy(),
                label="data",
                clip_on=False,
                **look,
            )
        from_zero(ax)
    return chart


def _bands(ax: Axes, rows: pd.DataFrame, prefix: str) -> None:
    times, median = rows["time"].to_numpy(), rows[f"{prefix}q50"].to_numpy()
    is_sparse = len(times) <= _FEW_TIMES
    for low, high, colour in (("q025", "q975", OUTER), ("q25", "q75", INNER)):
        if is_sparse:
            ax.vlines(times, rows[prefix + low], rows[prefix + high], colour, lw=8)
        else:
            band(ax, times, rows[prefix + low], rows[prefix + high], colour, alpha=1)
    ax.plot(times, median, "_" if is_sparse else "-", color=BLUE, ms=8, label="median")
    ax.set_xmargin(0.12 if is_sparse else 0.01)


def _as_drawn(name: str, values: pd.Series, prior: Prior) -> tuple[str, np.ndarray, bool]:
    """Return a label and the values for an axis: their logarithms, if they span a wide range."""
    low, high = values.quantile([0.01, 0.99])
    if (
        prior.support[0] >= 0
        and values.min() > 0
        and prior.family in ("loguniform", "lognorm")
        and high > 30 * low
    ):
        return f"log₁₀ {name}", np.log10(values.to_numpy()), True
    return name, values.to_numpy(), False


def _marginals(result: Fit, chosen: Sequence[str]) -> Chart:
    priors = result.scenario.priors
    drawn = [_as_drawn(name, result.posterior[name], priors[name]) for name in chosen]
    key = [(Patch(color=SKY, lw=0), "Posterior"), (Line2D([], [], **_PRIOR), "Prior")]
    chart, axes = panels(result.scenario.title, [label for label, *_ in drawn], "", key)
    for ax, name, (_, values, is_log) in zip(axes, chosen, drawn, strict=True):
        histogram(ax, values)
        low, high = ax.get_xlim()
        edges = np.linspace(low - 0.15 * (high - low), high + 0.15 * (high - low), 161)
        density = np.diff(priors[name].share_below(10**edges if is_log else edges)) / np.diff(edges)
        top = ax.get_ylim()[1]
        ax.plot((edges[1:] + edges[:-1]) / 2, density, label="prior", **_PRIOR)
        ax.set(ylim=(0, min(max(top, 1.05 * density.max()), 2 * top)), yticks=[])
    return chart


def _pairs(result: Fit) -> Chart:
    posterior, priors = result.posterior.head(_MOST_POINTS), result.scenario.priors
    strength = posterior.corr("spearman").abs().fillna(0)
    pairs = sorted(combinations(posterior, 2), key=lambda pair: -strength.at[pair])[:_MOST_PAIRS]
    drawn = {name: _as_drawn(name, column, priors[name]) for name, column in posterior.items()}
    chart, axes = panels(result.scenario.title, [""] * len(pairs), [drawn[x][0] for x, _ in pairs])
    for ax, (x, y) in zip(axes, pairs, strict=True):
        ax.plot(drawn[x][1], drawn[y][1], ".", color=BLUE, ms=2.5, mew=0, alpha=0.5)
        ax.set(ylabel=short(drawn[y][0], 26), xmargin=0.03)
    return chart


def _r0(result: Fit) -> Chart:
    chart, (ax,) = panels(result.scenario.title, [""], "R₀", height=2.0)
    histogram(ax, result.tables["r0"]["r0"].to_numpy())
    return chart
