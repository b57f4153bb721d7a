"""Words a message for whoever reads it: flags on the command line, and arguments in Python.

Messages and stored notes are written once, with flags. `for_reader` rewords them when they are
shown to a user of Python.
"""

import os
import re
import shlex
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import PurePath

on_command_line = ContextVar("on_command_line", default=False)

SWITCHES = ("forecast", "overwrite", "people", "resume")
WITH_VALUES = (
    *("at", "before", "by", "draws", "estimator", "every", "keep", "method", "out", "particles"),
    *("replicates", "sample", "samples", "scale", "scales", "seed", "until", "vary"),
)
PHRASES = {
    "--vary NAME=a,b,c": 'vary={"NAME": [a, b, c]}',
    "--infected": "infected=[...] to hs.load",
    "`show --events`": "`hivstoch show --events`",
    "Repeat the command": "Repeat the call",
    "repeat the command": "repeat the call",
    "the same command": "the same call",
}
_CHOICE = r"\b(?:auto|exact|tau|agents|ode|simulate|branching|master|splitting)\b"
_USERS_TEXT = r"(?<!\w)'[^'\n]*'(?!\w)|\"[^\"\n]*\"|^ {4,}.*"  # in quotes, or an echoed line
_PARTS = re.compile(
    rf"{_USERS_TEXT}|(?P<phrase>{'|'.join(map(re.escape, PHRASES))})"
    rf"|(?<![^\s(])--(?:(?P<switch>{'|'.join(SWITCHES)})|(?P<name>{'|'.join(WITH_VALUES)}))"
    rf"(?![\w/\\-]|\.\w)(?(name)(?: (?P<value>\d+\b|{_CHOICE}(?:(?:,|,? or) {_CHOICE})*))?)",
    re.MULTILINE,
)
_PLAIN_IN_POWERSHELL = re.compile(r"-*\w[\w-]*(=[\w-]+)?|(?!-)[\w./\\:=-]+")


def for_reader(text: str) -> str:
    """Return `text` with each flag written as its argument, unless this is the command line."""
    return text if on_command_line.get() else _PARTS.sub(_in_python, text)


def _in_python(match: re.Match[str]) -> str:
    if match["phrase"]:
        return PHRASES[match["phrase"]]
    if match["switch"]:
        return f"{match['switch']}=True"
    if match["value"]:
        return f"{match['name']}=" + re.sub(_CHOICE, r'"\g<0>"', match["value"])
    return f"`{match['name']}`" if match["name"] else match[0]


def invocation(command: str, folder: PurePath, **flags: PurePath | bool) -> str:
    """Return the shell command, or else the Python call, that applies `command` to a folder."""
    if not on_command_line.get():
        given = (f"{k}={v if v is True else str(v)!r}" for k, v in flags.items())
        return f"hs.{command}({', '.join([repr(str(folder)), *given])})"
    words = ["hivstoch", command, path_word(folder)]
    for key, value in flags.items():
        words += [f"--{key}"] if isinstance(value, bool) else [f"--{key}", path_word(value)]
    return shell_line(words)


def path_word(path: str | os.PathLike[str]) -> str:
    """Return a path in a form that a command cannot take for a flag."""
    text = os.fspath(path)
    return f"./{text}" if text.startswith("-") else text


def shell_line(words: Iterable[str]) -> str:
    """Join words into a command for the user's shell: PowerShell on Windows, and else POSIX."""
    return " ".join(map(_for_powershell if uses_powershell() else shlex.quote, words))


def uses_powershell() -> bool:
    return os.name == "nt" and "MSYSTEM" not in os.environ  # which Git Bash sets


def _for_powershell(word: str) -> str:
    if _PLAIN_IN_POWERSHELL.fullmatch(word):
        return word
    if not re.search(r'[$`"“”„]', word):
        return f'"{word}"'  # which cmd.exe reads too
    return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
