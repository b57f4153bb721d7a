"""The import contracts in pyproject.toml hold, and an upward import breaks them."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

# With -c, Python looks for hivstoch in the working folder first.
LINT = "from importlinter.cli import lint_imports_command; lint_imports_command()"


def lint_imports(folder):
    words = [sys.executable, "-X", "utf8", "-c", LINT, "--no-cache"]
    return subprocess.run(words, cwd=folder, capture_output=True, encoding="utf-8", check=False)


def test_each_layer_imports_only_from_lower_ones():
    done = lint_imports(ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("module", "line", "layer"),
    [
        ("api.simulation", "from hivstoch import cli", "cli"),
        ("expressions.tree", "def planted(): from .. import engine", "engine"),
    ],
)
def test_that_check_catches_an_upward_import(module, line, layer, tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    package = shutil.copytree(
        ROOT / "hivstoch", tmp_path / "hivstoch", ignore=shutil.ignore_patterns("__pycache__")
    )
    with package.joinpath(*module.split(".")).with_suffix(".py").open("a") as file:
        print(line, file=file)
    done = lint_imports(tmp_path)
    assert done.returncode == 1
    assert f"hivstoch.{module} -> hivstoch.{layer}" in done.stdout
