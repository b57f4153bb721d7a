"""A digest of the code that determines results, which `--resume` and Dask workers compare.

It is taken from the source text, since Python's tokens and syntax trees differ between versions.
Line endings, blank lines, comments and docstrings are left out.
"""

import hashlib
import importlib
import re
from collections.abc import Mapping
from pathlib import Path

# Packages and modules that cannot change a result. All other code is in the digest.
_WITHOUT_EFFECT = {"cli", "render", "sbml", "__main__"}
_LIBRARIES = ("numba", "numpy", "scipy")
_STRING_OR_COMMENT = re.compile(
    r'''(
      """(?:[^"\\]++|\\.|"(?!""))*+"""  |  "(?:[^"\\\n]++|\\.)*+"
    | \'\'\'(?:[^'\\]++|\\.|'(?!\'\'))*+\'\'\'  |  '(?:[^'\\\n]++|\\.)*+'
    | \#[^\n]*+
    )''',
    re.VERBOSE | re.DOTALL,
)
_BEFORE_DOCSTRING = re.compile(r"(\A\s*|:\s*\n *)[rR]?\Z")
_LINE_BREAK = re.compile(r" *+\n(?: *+\n)*+")


def code_only(source: str) -> str:
    """Return Python source without its comments, docstrings and blank lines."""
    kept: list[str] = []
    code, *pieces = _STRING_OR_COMMENT.split(source)  # `code` is all since the last kept string
    for literal, following in zip(pieces[::2], pieces[1::2], strict=True):
        if (
            literal.startswith('"""')
            and _BEFORE_DOCSTRING.search("." + code if kept else code)
            and re.match(r" *(\n|\Z)", following)
        ):
            code = code.rstrip("rR")
        elif not literal.startswith("#"):
            kept += [_LINE_BREAK.sub("\n", code), literal]
            code = ""
        code += following
    return "".join([*kept, _LINE_BREAK.sub("\n", code)]).strip()


def fingerprint(package: Path) -> str:
    """Return the digest of the copy of hivstoch in the folder `package`."""
    digest = hashlib.sha256()
    modules = {path.relative_to(package).with_suffix("").parts for path in package.rglob("*.py")}
    for parts in sorted(modules):
        # Skip files that cannot be imported, such as an editor's backups.
        if all(map(str.isidentifier, parts)) and _WITHOUT_EFFECT.isdisjoint(parts):
            source = package.joinpath(*parts).with_suffix(".py").read_text(encoding="utf-8-sig")
            digest.update(f"{'.'.join(parts)}\0{code_only(source)}\0".encode())
    return digest.hexdigest()[:16]


def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that can change the last digits of a result."""
    return {name: importlib.import_module(name).__version__ for name in _LIBRARIES}


def other_libraries(theirs: Mapping[str, str]) -> str:
    """List the versions in `theirs` that differ from ours, as 'numpy 2.0.1 (here 2.4.6)'."""
    return ", ".join(
        f"{name} {theirs[name]} (here {ours})"
        for name, ours in library_versions().items()
        if theirs.get(name, ours) != ours
    )


# Taken on import, so that it describes the running code even if the files are updated later.
FINGERPRINT = fingerprint(Path(__file__).parent)
