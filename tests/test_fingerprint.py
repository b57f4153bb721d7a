import ast
import json
import shutil
import tokenize
from io import StringIO

import pytest

import hivstoch as hs
from hivstoch.fingerprint import FINGERPRINT, code_only, fingerprint
from tests.support import DATA, ROOT, assert_same_result

PACKAGE = ROOT / "hivstoch"
RUN = {"every": 73, "replicates": 20, "seed": 1, "report": False}


def tokens(source):
    skipped = (tokenize.COMMENT, tokenize.NL, tokenize.NEWLINE, tokenize.INDENT, tokenize.DEDENT)
    return [t for t in tokenize.generate_tokens(StringIO(source).readline) if t.type not in skipped]


def test_just_comments_and_docstrings_are_left_out_as_python_reads_them():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        kinds = (ast.Module, ast.ClassDef, ast.FunctionDef)
        docstrings = {
            node.body[0].lineno
            for node in ast.walk(ast.parse(source))
            if isinstance(node, kinds) and ast.get_docstring(node)
        }
        expected = [t.string for t in tokens(source) if t.start[0] not in docstrings]
        assert [t.string for t in tokens(code_only(source))] == expected, path


@pytest.mark.parametrize(
    ("before", "after", "is_same"),
    [
        (
            "def f():\n    return 1\n",
            '"""A."""\n\ndef f():  # b\n    """C."""\n\n    return 1',
            True,
        ),
        ("x = 1  # it's one\ny = 2", '# a "\nx = 1\ny = 2\n', True),
        ("x = '# a'", "x = '# b'", False),
        ('x = """a\n\nb"""', 'x = """a\nb"""', False),
        ('f(\n    """a"""\n)', 'f(\n    """b"""\n)', False),
        ("if a:\n    b()\n    c()", "if a:\n    b()\nc()", False),
    ],
)
def test_what_counts_as_a_change(before, after, is_same):
    assert (code_only(before) == code_only(after)) == is_same


def test_only_code_that_can_decide_the_numbers_changes_the_fingerprint(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    for path in copy.rglob("*.py"):
        more = "\nx = 1\n" if {"cli", "render"} & set(path.parts) else "\n# a comment\n"
        path.write_text(path.read_text(encoding="utf-8") + more, encoding="utf-8", newline="\r\n")
    (copy / "._api.py").write_bytes(b"\xff")
    seen = [fingerprint(copy)]
    assert seen == [FINGERPRINT]
    for folder in ("model", "engine/kernels", "ensemble", "analysis"):
        with (copy / folder / "__init__.py").open("a") as file:
            file.write("x = 1\n")
        seen.append(fingerprint(copy))
    assert len(set(seen)) == len(seen)


def edit_record(folder, change):
    record = json.loads((folder / "run.json").read_bytes())
    change(record)
    (folder / "run.json").write_text(json.dumps(record))


@pytest.mark.parametrize(("kind", "own"), [("run", {}), ("sweep", {"vary": {"u1": [0, 1]}})])
def test_other_code_of_the_same_version_cannot_resume(tmp_path, kind, own):
    first = getattr(hs, kind)("sicat", **own, **RUN, out=tmp_path)
    edit_record(tmp_path, lambda record: record.update(fingerprint="abc"))
    with pytest.raises(hs.InputError, match=f"code of hivstoch has changed.*abc to {FINGERPRINT}"):
        getattr(hs, kind)(tmp_path, resume=True)
    assert hs.read(tmp_path).summary.equals(first.summary)


def test_a_folder_of_release_0_1_is_run_afresh_but_not_resumed(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "run", tmp_path / "old")
    with pytest.raises(hs.InputError, match=r"0\.1\.0 wrote it, and kept no fingerprint"):
        hs.run(folder, resume=True)
    assert hs.run(folder).replicates == hs.read(folder).replicates == 10


def test_other_libraries_resume_with_a_warning(tmp_path):
    hs.run("sicat", **RUN, out=tmp_path)
    edit_record(tmp_path, lambda record: record["versions"].update(scipy="0.1"))
    with pytest.warns(hs.HivstochWarning, match=r"begun with scipy 0\.1"):
        resumed = hs.run(tmp_path, resume=True, report=False)
    assert_same_result(resumed, hs.run("sicat", **RUN))
