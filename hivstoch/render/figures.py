"""Which figures a result has, and drawing one of them."""

import importlib
import re
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd
from matplotlib.text import Text

from hivstoch.errors import InputError, suggest
from hivstoch.kinds import KINDS
from hivstoch.model.strata.subscripts import bare
from hivstoch.render.drawing.panels import fit_margins
from hivstoch.render.drawing.style import Chart, Plot, styled
from hivstoch.render.plots import ode
from hivstoch.storage.result_base import ResultBase


def plots_of(result: ResultBase | pd.DataFrame) -> dict[str, Plot]:
    """Return a result's figures by name, the main one first."""
    if isinstance(result, ResultBase):
        return importlib.import_module(f"hivstoch.render.plots.{result.kind}").plots(result)
    if isinstance(result, pd.DataFrame) and ode.is_solution(result):
        return ode.of_table(result)
    raise InputError(
        f"plot takes what {', '.join(KINDS)} or read returned, not this {type(result).__name__}."
    )


def one_figure(
    result: ResultBase | pd.DataFrame,
    figure: str | None,
    variables: Sequence[str] | None,
    by: str | None = None,
) -> Chart:
    """Draw the named figure, or the main one, with a panel for each of `variables`."""
    plots = plots_of(result)
    able = [key for key, plot in plots.items() if plot.by and by is not None]
    name = next(iter(able or plots)) if figure is None else str(figure)
    if name not in plots:
        raise InputError(f"This result has no figure '{name}'.{suggest(name, plots)}")
    if by is not None:
        if not isinstance(by, str):
            raise InputError(f"`by` must be the name of one stratum, not {str(by)[:80]}.")
        if (broken_down := plots[name].by) is None:
            hint = f" Try the figure '{able[0]}'." if able else ""
            raise InputError(f"The figure '{name}' cannot be drawn by a stratum.{hint}")
        name = f"{name} by {by}"
        plots = {name: broken_down(by)}
    chosen = None if variables is None else _checked_variables(name, plots, variables)
    return draw(plots[name], chosen)


@styled()
def draw(plot: Plot, variables: Sequence[str] | None = None) -> Chart:
    chart = plot.draw(variables or _default_variables(plot)) if plot.variables else plot.draw()
    fit_margins(chart)
    # Only here is mathtext turned off, so that labels and scales set later can still use it.
    for text in chart.findobj(lambda artist: isinstance(artist, Text) and "$" in artist.get_text()):
        text.set(parse_math=False)
    return chart


def caption(plot: Plot) -> str:
    count = len(plot.usual or plot.variables)
    if count <= plot.most:
        return plot.caption
    return (
        f"{plot.caption} Of {count:,} panels, {plot.most} are drawn; "
        "hs.plot chooses others with `variables`."
    )


def _default_variables(plot: Plot) -> Sequence[str]:
    """Return the usual variables; if too many, the first ones and the last few (outputs)."""
    usual = plot.usual or plot.variables
    if len(usual) <= plot.most:
        return usual
    last = plot.most // 8
    return [*usual[: plot.most - last], *usual[-last:]]


def _checked_variables(name: str, plots: dict[str, Plot], variables: Sequence[str]) -> list[str]:
    known = plots[name].variables
    if not known:
        others = [key for key, plot in plots.items() if plot.variables]
        hint = f" Try the figure '{others[0]}'." if others else ""
        raise InputError(f"The figure '{name}' has no panels for `variables` to choose.{hint}")
    cells = defaultdict(list)  # an output that has no total stands for its cells
    for key in known:
        cells[bare(key)].append(key)
    given = (key if key in known else re.sub(r"\s*([][,])\s*", r"\1", key) for key in variables)
    groups = ([key] if key in known else cells.get(key, [key]) for key in given)
    chosen = list(dict.fromkeys(key for group in groups for key in group))
    if not chosen:
        raise InputError("`variables` is empty. Name at least one, or leave it out.")
    for key in chosen:
        if key not in known:
            raise InputError(f"The figure '{name}' has no variable '{key}'.{suggest(key, known)}")
    return chosen
