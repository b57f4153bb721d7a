"""Putting a figure on the screen: in a notebook's cell, or in a window."""

from contextlib import suppress

from matplotlib.figure import Figure

from hivstoch.progress.displays import notebook_shell

_waiting: list[Figure] = []  # made in the running cell, and not yet shown


def show(figure: Figure) -> None:
    """Show a figure now. Outside a notebook, pyplot opens a window for it."""
    if notebook_shell():
        from IPython.display import display

        display(figure)
        return
    from matplotlib import pyplot as plt

    if not plt.fignum_exists(getattr(figure.canvas.manager, "num", -1)):
        plt.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]
    plt.show()


def show_when_cell_ends(figure: Figure) -> None:
    """In a notebook, show a figure at the end of the cell unless it has been shown by then."""
    if shell := notebook_shell():
        _waiting.append(figure)
        if _show_waiting not in shell.events.callbacks["post_execute"]:
            shell.events.register("post_execute", _show_waiting)


def mark_shown(figure: Figure) -> None:
    """Note that a notebook is about to show a figure."""
    with suppress(ValueError):
        _waiting.remove(figure)


def _show_waiting() -> None:
    while _waiting:
        show(_waiting.pop(0))
