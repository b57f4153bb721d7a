"""Messages name flags on the command line and arguments in Python, and commands are quoted."""

import ast
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli import error_handling
from hivstoch.cli.main import app
from hivstoch.errors import wording
from hivstoch.errors.wording import for_reader, shell_line
from hivstoch.kinds import KINDS
from tests.support import DATA, ROOT

WORDS = ["my run", "it's", "$HOME", "a=1,2", "I[men]=3", "@x", "‘a’ `b`", "a;b", "--by", "-x.y"]


def messages():
    """Yield every string in the package that is not a docstring or part of the command line."""
    for path in (ROOT / "hivstoch").rglob("*.py"):
        if "cli" not in path.parts[-2:] and path.name != "wording.py":
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
            yield from (text for text in texts if isinstance(text, str))


def test_every_flag_in_a_message_has_a_wording_for_python():
    flagged = [text for text in messages() if re.search(r"--[a-z]", text)]
    assert len(flagged) > 50
    reworded = (for_reader(text).replace("`hivstoch show --events`", "") for text in flagged)
    assert [text for text in reworded if re.search(r"--[a-z]", text)] == []


def test_each_such_wording_is_an_argument():
    known = {}
    for kind in KINDS:
        known |= inspect.signature(getattr(hs, kind)).parameters
    assert all(known[name].default is False for name in wording.SWITCHES)
    assert set(wording.WITH_VALUES) <= set(known)


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Give --overwrite or --resume.", "Give overwrite=True or resume=True."),
        ("Use --method exact or tau; or", 'Use method="exact" or "tau"; or'),
        ("Use --method tau, a smaller --scale.", 'Use method="tau", a smaller `scale`.'),
        ("(for instance --scale 1000).", "(for instance scale=1000)."),
        ("A fit's --samples, or a sweep's --sample", "A fit's `samples`, or a sweep's `sample`"),
        ("'x --by' in a/--out or --out.toml", "'x --by' in a/--out or --out.toml"),
    ],
)
def test_flags_become_arguments_and_the_users_text_stays(written, shown):
    assert for_reader(written) == shown


def test_one_error_is_worded_for_each_reader(tmp_path):
    (tmp_path / "mine.txt").touch()
    with pytest.raises(hs.InputError, match="another `out`, or add overwrite=True"):
        hs.ode("sicat", out=tmp_path)
    done = CliRunner().invoke(app, ["ode", "sicat", "--out", str(tmp_path)])
    assert "another --out, or add --overwrite" in done.stderr


def test_the_call_that_continues_a_folder_is_given_in_the_readers_language(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(wording, "uses_powershell", lambda: False)
    path = shutil.copytree(DATA / "format-1" / "run", Path("my run")) / "run.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"finished": False}))
    with pytest.raises(hs.InputError, match=re.escape("hs.run('my run', resume=True)")):
        hs.read("my run")
    assert "hivstoch run 'my run' --resume" in CliRunner().invoke(app, ["report", "my run"]).stderr
    assert "hivstoch run 'a b.toml'" in CliRunner().invoke(app, ["new", "a b.toml"]).stdout


def test_a_note_is_shown_with_arguments_and_stored_with_flags():
    result = hs.extinction("screening", by=1, replicates=20, seed=1, estimator="simulate")
    assert 'try estimator="splitting"' in repr(result)
    assert "--estimator" not in result._repr_html_()
    assert "--estimator splitting" in result.to_dict()["notes"][-1]


def test_an_interrupted_fit_is_continued_as_a_fit(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["hivstoch", "fit", "model.toml", "--workers", "2"])
    assert error_handling._interrupt_message(Path("f")).endswith("fit f --resume --workers 2")


def test_commands_are_quoted_for_the_shell(monkeypatch):
    monkeypatch.setattr(wording, "uses_powershell", lambda: False)
    assert shlex.split(shell_line(WORDS)) == WORDS
    monkeypatch.setattr(wording, "uses_powershell", lambda: True)
    words = ["run", r"outputs\a-1", r"C:\my run", "--vary", "a=1,2", "it's $5"]
    assert shell_line(words) == r"""run outputs\a-1 "C:\my run" --vary "a=1,2" 'it''s $5'"""


@pytest.mark.skipif(not shutil.which("pwsh"), reason="PowerShell is not on PATH")
def test_powershell_reads_the_words_back(tmp_path, monkeypatch):
    monkeypatch.setattr(wording, "uses_powershell", lambda: True)
    echo = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    (tmp_path / "echo.ps1").write_text(f"& {shell_line(echo + WORDS)}", encoding="utf-8-sig")
    done = subprocess.check_output(["pwsh", "-NoProfile", "-File", tmp_path / "echo.ps1"])
    assert json.loads(done) == WORDS


@pytest.mark.parametrize("command", [[], ["show"], *([kind] for kind in KINDS)], ids=str)
def test_help_shows_no_type_beside_a_switch(command):
    text = CliRunner().invoke(app, [*command, "--help"]).stdout
    assert "Show this message" in text
    assert not re.search("<bool|BOOL", text)


@pytest.mark.skipif(os.name != "posix", reason="calls the C library")
def test_what_compiled_code_prints_does_not_spoil_json(tmp_path):
    script = """
import ctypes
from hivstoch.api import simulation
from hivstoch.cli.main import main

solve = simulation.solve_scenario
simulation.solve_scenario = lambda s: ctypes.CDLL(None).puts(b"lsoda--  warning") and solve(s)
main()
"""
    words = [sys.executable, "-c", script, "ode", "sicat", "--until", "1", "--json"]
    with (tmp_path / "out").open("wb") as file:  # for a file, C keeps its output until the end
        subprocess.run(words, stdout=file, check=True)
    assert json.loads((tmp_path / "out").read_bytes())["time"] == [0, 1]
