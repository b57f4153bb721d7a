"""The manual's examples run and print what it shows, and its links and lists are complete."""

import re
import shlex
import shutil

import pytest
from typer.testing import CliRunner

import hivstoch as hs
from hivstoch.cli.main import app
from tests.support import ROOT

DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.rglob("*.md"))
OTHERS = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "scenarios").rglob("*.md"))]
# A block, and the `text` block that follows it directly, if there is one.
BLOCK = re.compile(
    r"^```(\w*)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE
)
# A sampler magnifies a last digit that differs between libraries, so only these pages' words count.
FITTED = ("fitting.md", "policy.md")


def read(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return page.relative_to(ROOT).as_posix()


def missing(shown, printed, *, digits=True):
    """Return the first part of `shown`, between cuts, that `printed` lacks in that order."""

    def plain(text):
        text = text if digits else re.sub(r"\d[\d,]*(\.\d+)?", "0", text)
        return " " + " ".join(text.replace("\\", "/").split()) + " "

    rest = plain(printed)
    for part in re.split(r"^\.\.\.$", shown, flags=re.MULTILINE):
        if part.strip():
            _, found, after = rest.partition(plain(part))
            if not found:
                return part
            rest = " " + after
    return None


def test_shown_output_must_be_printed_in_full_and_in_order():
    printed = "R0 = 1.62\n  beta   0.6\n  tau   0.3\n"
    assert missing("R0 =\n1.62\n...\ntau 0.3\n...\n", printed) is None
    assert missing("R0 = 1.6", printed)
    assert missing("tau 0.3\n...\nbeta 0.6", printed)
    assert missing("R0 = 1,700.5", printed, digits=False) is None
    assert missing("Rt = 1.62", printed, digits=False)


def run_commands(text):
    for line in re.findall(r"^hivstoch (.*)", text, re.MULTILINE):
        result = CliRunner().invoke(app, shlex.split(line, comments=True), catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
        print(result.stdout)


def has_examples(page):
    return any(block[0] in ("toml", "sh", "python") for block in BLOCK.findall(read(page)))


@pytest.mark.parametrize(
    "page", list(filter(has_examples, [ROOT / "README.md", *MANUAL])), ids=name
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "scenarios", "scenarios")
    for language, text, shown in BLOCK.findall(read(page)):
        named = re.match(r"# (\S+\.(?:toml|csv))\n", text)
        path = tmp_path / (named[1] if named else "example.toml")
        path.write_text(text, encoding="utf-8")
        if language == "toml":
            assert hs.load(path).events
        elif language == "python":
            exec(compile(text, page.name, "exec"), {})
        elif language == "sh":
            run_commands(text)
        printed = capsys.readouterr().out
        assert missing(shown, printed, digits=page.name not in FITTED) is None, printed


@pytest.mark.parametrize("page", [*MANUAL, *OTHERS], ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_index_links_to_every_page():
    linked = {DOCS / target for target in re.findall(r"\]\(([^)#]+)\)", read(DOCS / "index.md"))}
    assert set(MANUAL) - linked == {DOCS / "index.md"}


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", read(DOCS / "reference/api.md"), re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted(hs.__all__)
