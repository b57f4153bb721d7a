"""Every example in the manual runs. A `text` block is one that cannot, for want of a cluster."""

import re
import shlex
import shutil

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(toml|sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "scenarios", "scenarios")
    for language, text in examples(page):
        if language == "toml":
            named = re.match(r"# (\S+\.toml)\n", text)
            path = tmp_path / (named[1] if named else "example.toml")
            path.write_text(text, encoding="utf-8")
            assert hs.load(path).events
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        else:
            for line in re.findall(r"^hivstoch (.*)", text, re.MULTILINE):
                result = CliRunner().invoke(
                    app, shlex.split(line, comments=True), catch_exceptions=False
                )
                assert result.exit_code == 0, f"{line}\n{result.output}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_the_manual_every_public_name():
    readme, commands = (
        path.read_text(encoding="utf-8") for path in (PAGES[0], ROOT / "docs" / "commands.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    code = " ".join(re.findall(r"`+([^`]+)`+", commands))
    named = {*re.findall(r"\bhs\.(\w+)", code), *re.findall(r"`(\w+)[`(]", commands)}
    assert [name for name in hs.__all__ if name not in named] == ["__version__"]
    assert all(hasattr(hs, name) for name in hs.__all__)
