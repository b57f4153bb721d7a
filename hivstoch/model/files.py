"""Reading the text and TOML that people save."""

import tomllib
from pathlib import Path
from typing import Any

from hivstoch.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
