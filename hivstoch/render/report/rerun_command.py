"""The command and the Python that repeat a result from its folder."""

import shlex
from collections.abc import Mapping
from typing import Any

from hivstoch.expressions.tree import number_text
from hivstoch.storage.result_base import ResultBase, as_json

_ODE = """import json
import hivstoch as hs

with open({record!r}, encoding='utf-8') as file:
    again = hs.ode(json.load(file)['scenario'])"""


def folder_name(result: ResultBase) -> str:
    """Return the folder's name without its path, which is private and differs for other readers."""
    return result.out.resolve().name if result.out else "FOLDER"


def command(result: ResultBase) -> str:
    """Return the shell command that repeats the result."""
    folder = folder_name(result)
    words = ["hivstoch", result.kind, f"./{folder}" if folder.startswith("-") else folder]
    if result.kind != "compare":
        for key, value in _given(result).items():
            words += _flags(f"--{key}", value)
    return shlex.join(words)


def python(result: ResultBase) -> str:
    """Return the Python code that repeats the result."""
    folder = folder_name(result)
    if result.kind == "ode":  # `read` gives a plain table for it, which has no scenario
        return _ODE.format(record=f"{folder}/run.json")
    if "draws" in result.arguments:  # the folder holds them
        return f"import hivstoch as hs\n\nagain = hs.{result.kind}({folder!r})"
    lines = ["import hivstoch as hs", "", f"earlier = hs.read({folder!r})"]
    arguments = [f"{key}={value!r}" for key, value in _given(result).items()]
    if result.kind == "compare":
        lines.append("others = [other['scenario'] for other in earlier.arguments['others']]")
        arguments = ["others", f"paired={result.arguments['paired']}"]
    call = ", ".join(["earlier.scenario", *arguments])
    return "\n".join([*lines, f"again = hs.{result.kind}({call})"])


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
