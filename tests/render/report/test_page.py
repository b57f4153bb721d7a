"""The page, the files beside it, and the page in a browser."""

import base64
import csv
import html
import io
import json
import os
import re
import shlex
import shutil
import subprocess
from functools import cache

import pandas as pd
import pytest

import hivstoch as hs
from hivstoch.render.csv_export import as_csv, csv_files
from hivstoch.render.report import rerun_command
from hivstoch.render.report.page import extras
from tests.render.models import TITLE

FIGURES = {
    "run": ["ensemble", "ended"],
    "people": ["ensemble", "ended", "tree", "timelines"],
    "ode": ["ode"],
    "analyze": ["sensitivity"],
    "extinction": ["probability", "estimates"],
    "validate": ["error", "means"],
    "grid": ["heatmap", "curves", "curves-2", "extinction", "r0"],
    "sample": ["correlations", "extinction"],
    "compare": ["averted", "differences"],
}
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
_MEASURE = """<iframe src="report.html" width="360"></iframe>
<iframe src="report.html" width="1200"></iframe>
<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    title: page.querySelector("h1").textContent,
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].filter(image => image.naturalWidth > 0).length,
    boxes: [...page.querySelectorAll("svg rect")].filter(box => box.getBBox().width > 0).length,
    scripts: page.scripts.length,
  }))) }</script>"""


@cache
def files_of(result):
    return extras(result, "png", False)


@pytest.mark.parametrize("name", FIGURES)
def test_the_page_holds_the_answer_then_its_figures_and_nothing_from_outside(stored, name):
    result = stored(name)
    files = files_of(result)
    page, names = files["report.html"].decode(), [f"figures/{key}.png" for key in FIGURES[name]]
    assert list(files) == [*names, "report.html"]
    embedded = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    assert [base64.b64decode(data) for data in embedded] == [files[key] for key in names]
    assert result.headline()[0] in html.unescape(page[: page.index("<img")])
    assert not re.search(r'<script|<b>contacts|(src|href)="(?!data:)|url\((?!#)|@import', page)
    assert "&lt;b&gt;contacts&lt;/b&gt;" in page
    assert result.out.parent.name not in page


@pytest.mark.parametrize(
    ("format", "start", "media"), [("svg", b"<?xml", b"svg+xml"), ("pdf", b"%PDF", b"png")]
)
def test_other_formats(stored, format, start, media):
    files = extras(stored("analyze"), format, False)
    assert files[f"figures/sensitivity.{format}"].startswith(start)
    assert b"data:image/" + media in files["report.html"]


def test_an_unknown_format_is_refused(stored):
    with pytest.raises(hs.InputError, match="png, svg, pdf"):
        extras(stored("ode"), "tiff", False)


def test_a_comparison_says_what_was_changed(stored):
    assert b"<td>beta</td><td>1.5</td><td>1</td>" in files_of(stored("compare"))["report.html"]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("run", "--keep 5"),
        ("people", "--people"),
        ("extinction", "--by 6 --of transmission --estimator simulate --estimator branching"),
        ("validate", "--tolerance 0.01 --scales 1,4 --replicates 50"),
        ("grid", "--vary gamma=0.5,2,8 --vary beta=1,1.6"),
        ("compare", ""),
    ],
)
def test_the_command_to_repeat(stored, name, flags):
    words = shlex.split(rerun_command.command(stored(name)))
    assert words == ["hivstoch", stored(name).kind, f"my {name}", *flags.split()]


@pytest.mark.parametrize("name", FIGURES)
def test_the_python_on_the_page_repeats_the_result(stored, name, monkeypatch):
    result, scope = stored(name), {}
    monkeypatch.chdir(result.out.parent)
    exec(rerun_command.python(result), scope)
    tables = {"ode": scope["again"]} if name == "ode" else scope["again"].tables
    key = next(iter(result.tables))
    pd.testing.assert_frame_equal(
        tables[key].select_dtypes("number"), result.tables[key].select_dtypes("number")
    )


def test_csv_holds_the_small_tables_in_full_precision(stored):
    result = stored("run")
    files = extras(result, "png", True)
    assert {name for name in files if name.endswith(".csv")} == {"summary.csv", "ended.csv"}
    assert files["summary.csv"].startswith(b"\xef\xbb\xbftime,")
    numbers = result.summary.columns.drop("variable")
    table = pd.read_csv(io.BytesIO(files["summary.csv"]), converters=dict.fromkeys(numbers, float))
    pd.testing.assert_frame_equal(table, result.summary, check_exact=True, check_dtype=False)


def test_csv_of_a_run_with_people_has_its_case_tables(stored):
    result = stored("people")
    files = csv_files(result)
    table = pd.read_csv(io.BytesIO(files["infections_by_stage.csv"]))
    assert list(table["infections"]) == list(result.infections_by_stage["infections"])
    assert b"generation time" in files["transmission.csv"]
    assert b"censored" in files["from_infection.csv"]


def test_no_csv_cell_runs_as_a_formula():
    texts = ["=1+1", "+S", "-> S", "@x", " =1", "\t=1", "a;=1", "S -> I"]
    table = pd.DataFrame({"=head": texts, "x": [-1.5, float("nan"), *[-2] * 6]})
    cells = list(csv.reader(io.StringIO(as_csv(table).decode("utf-8-sig"))))
    expected = ["'=head", "'=1+1", "'+S", "'-> S", "'@x", "' =1", "'\t'=1", "a;'=1", "S -> I"]
    assert [row[0] for row in cells] == expected
    assert [row[1] for row in cells[:3]] == ["x", "-1.5", ""]


@pytest.mark.skipif(not BROWSER, reason="Chromium is not on PATH")
def test_the_page_loads_in_a_browser_at_phone_and_desktop_widths(stored, tmp_path):
    (tmp_path / "report.html").write_bytes(files_of(stored("people"))["report.html"])
    (tmp_path / "measure.html").write_text(_MEASURE)
    command = [BROWSER, *_FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    address = (tmp_path / "measure.html").as_uri()
    done = subprocess.run([*command, address], capture_output=True, timeout=120, check=True)
    found = json.loads(html.unescape(re.search(r"<body>(.*\])", done.stdout.decode())[1]))
    assert found == [{"title": TITLE, "spill": 0, "pictures": 4, "boxes": 3, "scripts": 0}] * 2
