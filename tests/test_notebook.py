"""Progress, figures and introspection, in a Jupyter kernel and in a terminal."""

import contextlib
import inspect
import io
import sys
import threading

import pytest

import hivstoch as hs
from hivstoch.kinds import KINDS
from hivstoch.progress import displays, listener
from tests.support import DATA, model

DECAY = model({"I": 20}, {"I ->": "g*I"}, parameters={"g": 1}, infected=["I"])
FEW = {"replicates": 20, "seed": 1}
FOLDERS = sorted(path.parent for path in DATA.rglob("run.json"))
# The work waits until the bar has been drawn in its final state, however slow the machine is.
SETUP = f"""
import threading
import hivstoch as hs
from hivstoch.progress import displays

displays._DELAY, drawn = 0, threading.Event()
draw, close = displays.NotebookBar._draw, displays.NotebookBar.close

def draw_and_tell(self, label, done, total, count):
    draw(self, label, done, total, count)
    if done == total:
        drawn.set()

def close_once_drawn(self):
    drawn.wait(60)
    close(self)

displays.NotebookBar._draw, displays.NotebookBar.close = draw_and_tell, close_once_drawn
values = hs.ode({DECAY!r}, progress=False)
"""


@pytest.fixture(scope="module")
def cell():
    """Runs code in a real kernel, and gives every bundle that it displays or updates."""
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    kernel, client = manager.start_new_kernel()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=600)
        assert reply["content"]["status"] == "ok", reply["content"].get("evalue")
        return [m["content"]["data"] for m in messages if "data" in m["content"]]

    try:
        run(SETUP)
        yield run
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)


def test_a_notebook_shows_a_bar_and_then_clears_it(cell):
    shown = cell(f"result = hs.run({DECAY!r}, replicates=20)")
    assert 'replicates <progress value="20" max="20">' in shown[-2]["text/html"]
    assert shown[-1]["text/html"] == ""
    assert cell(f"result = hs.run({DECAY!r}, replicates=20, progress=False)") == []


@pytest.mark.parametrize("before", ["", "%matplotlib inline\n"], ids=["plain", "inline"])
@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("hs.plot(values)", 1),
        ("hs.plot(values).show()", 1),
        ("figure = hs.plot(values)\nfigure", 1),
        ("for _ in range(3):\n    hs.plot(values)", 3),
        ("for _ in range(3):\n    hs.plot(values).show()", 3),
    ],
)
def test_each_figure_appears_once_in_a_notebook(cell, before, code, count):
    assert ["image/png" in bundle for bundle in cell(before + code)] == [True] * count
    assert cell("pass") == []


def test_outside_a_notebook_show_gives_the_figure_to_pyplot(monkeypatch):
    from matplotlib import pyplot as plt

    figure, shown = hs.plot(hs.ode(DECAY)), []
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: shown.append(list(map(plt.figure, plt.get_fignums()))))
    figure.show()
    figure.show()
    plt.close(figure)
    assert shown == [[figure]] * 2


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_count = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "3 of 8" in text:
            self.has_count.set()
        return super().write(text)


def test_a_terminal_shows_a_bar_and_remarks_in_pythons_words(monkeypatch):
    monkeypatch.setattr(displays, "_DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    with (
        contextlib.redirect_stderr(Terminal()) as terminal,
        contextlib.closing(displays.for_python()) as bar,
    ):
        bar.say("Use --keep.")
        bar.progress("[red]\x1b[2J", 3, 8)
        assert terminal.has_count.wait(60)
    assert "Use `keep`." in terminal.getvalue()
    assert "[red]\ufffd[2J" in terminal.getvalue()


def test_a_script_whose_output_is_captured_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(displays, "_DELAY", 0)
    monkeypatch.setattr(displays, "_LOG_EVERY", 0)
    hs.run(DECAY, **FEW)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wanted", [True, False])
def test_every_function_opens_a_bar_if_asked_and_closes_it_after_an_error(
    kind, wanted, monkeypatch
):
    closed, before = [], listener.get()
    monkeypatch.setattr(displays.TerminalBar, "_keep_drawing", lambda self: None)
    monkeypatch.setattr(displays.TerminalBar, "close", lambda self: closed.append(self))
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(hs.InputError, match="neither a built-in"):
        getattr(hs, kind)("no such model", progress=wanted)
    assert (len(closed), listener.get()) == (wanted, before)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_every_result_can_be_inspected(folder):
    result = hs.read(folder)
    members = dict(inspect.getmembers(result))
    assert "to_dict" in members
    assert all(hasattr(result, name) for name in members)


def test_a_table_that_a_result_lacks_is_absent_and_still_an_input_error():
    plain = hs.run(DECAY, **FEW)
    uninfected = hs.run(DECAY | {"infected": []}, **FEW, people=True)
    for result, name, cause in [(plain, "people", "people=True"), (uninfected, "cases", "list")]:
        assert not hasattr(result, name)
        assert name not in dict(inspect.getmembers(result))
        with pytest.raises(hs.InputError, match=cause):
            getattr(result, name)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(hs.HivstochWarning, match="nothing uses") as caught:
        hs.ode(DECAY | {"parameters": {"g": 1, "unused": 2}})
    assert [each.filename for each in caught] == [__file__]


def test_a_closed_dask_client_is_refused():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=0, dashboard_address=None) as client:
        pass
    with pytest.raises(hs.InputError, match="Dask client is closed"):
        hs.run(DECAY, **FEW, client=client)
