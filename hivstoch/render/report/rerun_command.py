"""The command and the Python that repeat a result from its folder."""

from collections.abc import Mapping
from typing import Any

from hivstoch.errors.wording import path_word, shell_line
from hivstoch.expressions.tree import number_text
from hivstoch.storage.result_base import ResultBase, as_json


def folder_name(result: ResultBase) -> str:
    """Return the folder's name without its path, which is private and differs for other readers."""
    return result.out.resolve().name if result.out else "FOLDER"


def command(result: ResultBase) -> str:
    """Return the shell command that repeats the result."""
    folder = folder_name(result)
    words = ["hivstoch", result.kind, path_word(folder)]
    if result.kind != "compare":
        for key, value in _given(result).items():
            words += _flags(f"--{key}", value)
    return shell_line(words)


def python(result: ResultBase) -> str:
    """Return the Python code that repeats the result."""
    return f"import hivstoch as hs\n\nagain = hs.{result.kind}({folder_name(result)!r})"


def _given(result: ResultBase) -> dict[str, Any]:
    arguments = as_json(result.arguments)
    return {
        k: v
        for k, v in arguments.items()
        if v is not None and v is not False and k not in ("draws", "forecast")
    }


def _flags(flag: str, value: Any) -> list[str]:
    """Return the words for one argument. A dict or a list of names repeats the flag."""
    if value is True:
        return [flag]
    if isinstance(value, Mapping):
        value = [f"{key}={_text(values)}" for key, values in value.items()]
    is_repeated = isinstance(value, list) and all(isinstance(item, str) for item in value)
    return [word for item in (value if is_repeated else [_text(value)]) for word in (flag, item)]


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return number_text(value) if isinstance(value, float) else str(value)
