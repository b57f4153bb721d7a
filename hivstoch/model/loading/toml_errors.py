"""Parses TOML, and explains a syntax error by showing the line and, if possible, a correction."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

from hivstoch import limits
from hivstoch.errors import warn
from hivstoch.expressions.typo_hints import Fix, corrections, printable, with_caret

_MAX_ERRORS = 30
_MAX_REPARSED = 3_000_000  # characters parsed again while trying corrections
_LONGEST_LINE = 2_000
_NESTED = "has keys or brackets nested far deeper than any section allows."
_STRING = r'"(?:[^"\\\n]|\\.)*+"' + r"|'[^'\n]*+'"
_NOT_CODE = re.compile(f"({_STRING}|#.*)")
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:[\w-]++|{_STRING})[ \t]*+){{64}}")
_COMMA_LIST = re.compile(r"\[ *-?\d+(?:,\d+)?(?:, +-?\d+(?:,\d+)?){1,1000} *\]")


def parse_toml(text: str, label: str) -> tuple[dict[str, Any] | None, list[str]]:
    """Return the document and its syntax errors.

    If every error could be corrected, the corrected document is returned, so that the checks after
    this one can run too. Otherwise the document is None.
    """
    if text.count(",") + text.count("\n") > limits.VALUES:
        return None, [f"has more than the limit of {limits.VALUES:,} lines and values."]
    if _LONG_KEY.search(text):
        return None, [_NESTED]  # the parser's cost grows with the square of a key's length
    try:
        document, errors = _parse_with_fixes(text.split("\n"), _MAX_REPARSED // (len(text) + 1))
    except RecursionError:
        return None, [_NESTED]
    except ValueError:
        return None, ["holds a whole number with thousands of digits."]
    _warn_of_commas_in_lists(text, label)
    return document, errors


def _parse_with_fixes(lines: list[str], tries: int) -> tuple[dict[str, Any] | None, list[str]]:
    """Parse `lines`, correcting each one that fails, with at most `tries` attempts in all."""
    errors: list[str] = []
    while len(errors) < _MAX_ERRORS:
        try:
            return tomllib.loads("\n".join(lines)), errors
        except tomllib.TOMLDecodeError as error:
            row, column, problem = _position(error, lines)
        typed = lines[row]
        for cause, fixed in corrections(typed, _FIXES if len(typed) <= _LONGEST_LINE else ()):
            lines[row], tries = fixed, tries - 1
            if tries >= 0 and _parses_past(lines, row):
                shown = f"\n    {printable(typed)}\n  Write:\n    {printable(fixed)}"
                errors.append(f"line {row + 1} {cause}:{shown}")
                break
        else:
            return None, [*errors, f"line {row + 1}: {problem}{with_caret(typed, column)}"]
    return None, errors


def _position(error: tomllib.TOMLDecodeError, lines: list[str]) -> tuple[int, int, str]:
    """Return the row and column (from 0) of a TOML error, and a description of it."""
    problem, _, where = str(error).rpartition(" (at ")
    if re.search("overwrite|twice|Duplicate|redefine", problem):
        problem = "This key or section is given twice. Keep one"
    if found := re.match(r"line (\d+), column (\d+)", where):
        return int(found[1]) - 1, int(found[2]) - 1, f"{problem}."
    last = max((row for row, line in enumerate(lines) if line.strip()), default=0)
    return last, len(lines[last]), f"{problem}. Is a quote or bracket left open, here or above?"


def _parses_past(lines: list[str], row: int) -> bool:
    """Return True if there is no syntax error on or before `row`."""
    try:
        tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        return _position(error, lines)[0] > row
    return True


def _in_code(fix: Callable[[str], str]) -> Callable[[str], str]:
    """Return a version of `fix` that leaves strings and comments unchanged."""
    return lambda line: "".join(
        part if index % 2 else fix(part) for index, part in enumerate(_NOT_CODE.split(line))
    )


def _replacing(pattern: str, new: str | Callable[[re.Match[str]], str]) -> Callable[[str], str]:
    return _in_code(lambda code: re.sub(pattern, new, code))


def _straight_quotes(line: str) -> str:
    return re.sub("[‘‚]([^‘’']*)[’‘']", r"'\1'", re.sub("[“”„«»″]", '"', line))


def _forward_slashes(line: str) -> str:
    return re.sub(r'"[^"]*"', lambda text: re.sub(r"\\+", "/", text[0]), line)


def _quoted_key(line: str) -> str:
    found = re.match(r"""(\s*)([^\s"'#=\[{][^"#=]*?)(\s*=.*)""", line)
    if found and not re.fullmatch(r"[A-Za-z0-9_.-]+", found[2]):
        line = f"{found[1]}{json.dumps(found[2], ensure_ascii=False)}{found[3]}"
    inner = _replacing(r"(?<=[{,])( *)(\w*[^\W\x00-\x7f]\w*)(?= *=)", r'\1"\2"')
    return inner(line)


def _quoted(text: str) -> str:
    """Return `text` in quotes, unless it is already a valid TOML value."""
    try:
        tomllib.loads(f"value = {text}")
    except tomllib.TOMLDecodeError:
        return json.dumps(text, ensure_ascii=False)
    return text


def _quoted_value(line: str) -> str:
    found = re.fullmatch(rf"""(\s*(?:{_STRING}|[\w.-]+)\s*=\s*)([^\s#][^#]*?)(\s*(?:#.*)?)""", line)
    if not found:
        return line
    key, value, comment = found.groups()
    if value.startswith("{"):
        pattern = r"(\w+ *= *)([^\s\[{,}][^=]*?)(?= *(?:, *\w+ *=|}))"
        value = _replacing(pattern, lambda m: m[1] + _quoted(m[2]))(value)
    elif value.startswith("[") and value.endswith("]"):
        value = _replacing(r"(?<![\w.])[^\W\d]\w*", lambda m: _quoted(m[0]))(value)
    elif value.count('"') == 1 and '"' in (value[0], value[-1]):
        value = '"' + value.strip('"') + '"'
    elif value[0] not in "\"'[":
        value = _quoted(value)
    return key + value + comment


def _thousands(found: re.Match[str]) -> str:
    return found[1] + re.sub("[, ]", "_", found[2])


_END = r"(?= *(?:$|}|, *[A-Za-z]))"
_FIXES: tuple[Fix, ...] = (
    ("has curly quotes", _straight_quotes),
    ("has an invisible or unusual space", _replacing(r"[^\S \t]|[\u200b-\u200d\u2060\ufeff]", " ")),
    ("has a typographic minus sign", _replacing("[−–—‐‑‒]", "-")),
    ("has a key that needs quotes", _quoted_key),
    (
        "has a comma that may mark thousands (if it marks decimals, write a point instead)",
        _replacing(rf"(= *-?)([1-9]\d{{0,2}},\d{{3}}){_END}", _thousands),
    ),
    (
        "has separators between thousands",
        _replacing(rf"(= *-?)([1-9]\d{{0,2}}(?:[, ]\d{{3}})+(?:\.\d+)?){_END}", _thousands),
    ),
    ("has a decimal comma", _replacing(rf"(= *-?\d+),(\d+(?:[eE][-+]?\d+)?){_END}", r"\1.\2")),
    ("needs a digit before the decimal point", _replacing(r"(?<![\w.])\.(?=\d)", "0.")),
    ("needs a digit after the decimal point", _replacing(r"(?<=\d)\.(?![\w.])", ".0")),
    (
        "needs true or false in lower case",
        _replacing(r"(?i)= *(true|false)\b", lambda m: m[0].lower()),
    ),
    ("has an expression or text that needs quotes", _quoted_value),
    ("has backslashes, which TOML reads as escapes", _forward_slashes),
)


def _warn_of_commas_in_lists(text: str, label: str) -> None:
    """Warn of a list such as [0,1, 0,5], which is four numbers but may have been meant as two."""
    for found in _COMMA_LIST.finditer(text):
        if re.search(r"\d,\d", found[0]):
            warn(
                f"{label}: each comma in {found[0][:80]} separates two numbers. If some are "
                "decimal commas, write points instead."
            )
            return
