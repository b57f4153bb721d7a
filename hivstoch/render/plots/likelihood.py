"""The figure of `likelihood`: the data beside what the model gave for them."""

from collections.abc import Sequence
from functools import partial

from matplotlib.lines import Line2D

from hivstoch.inference.result import Likelihood
from hivstoch.render.drawing.axis_labels import time_axis
from hivstoch.render.drawing.bars import histogram
from hivstoch.render.drawing.panels import panels
from hivstoch.render.drawing.style import BLUE, RED, Chart, Plot


def plots(result: Likelihood) -> dict[str, Plot]:
    if "draws" in result.facts:
        return {"draws": Plot("The log-likelihood over the draws.", partial(_over_draws, result))}
    caption = (
        "Each observed value's part of the log-likelihood. The lowest are those that the model "
        "fits worst, and a cross marks one that it cannot have given."
    )
    names = list(result.by_observation["observation"].unique())
    return {"observations": Plot(caption, partial(_parts, result), names)}


def _parts(result: Likelihood, chosen: Sequence[str]) -> Chart:
    groups = result.by_observation.groupby("observation")
    key = [(Line2D([], [], ls="", marker="o", color=BLUE), "Observed value")]
    chart, axes = panels(result.scenario.title, chosen, time_axis(result.scenario), key)
    for ax, name in zip(axes, chosen, strict=True):
        times, logs = (groups.get_group(name)[c].to_numpy() for c in ("time", "log_likelihood"))
        is_zero = logs == -float("inf")
        ax.plot(times[~is_zero], logs[~is_zero], "o", color=BLUE, ms=3)
        ax.plot(
            times[is_zero],
            [0.04] * is_zero.sum(),
            "x",
            color=RED,
            transform=ax.get_xaxis_transform(),
        )
        ax.set(ylabel="Log-likelihood", xmargin=0.04)
    return chart


def _over_draws(result: Likelihood) -> Chart:
    chart, (ax,) = panels(result.scenario.title, [""], "Log-likelihood", height=2.3)
    logs = result.log_likelihood[result.log_likelihood > -float("inf")]
    if len(logs):
        histogram(ax, logs)
    return chart
