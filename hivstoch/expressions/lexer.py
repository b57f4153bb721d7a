"""Text to tokens, with the typography of a pasted equation made plain."""

import re
import unicodedata
from typing import NamedTuple

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad\u2061", "")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
    | {"\u2062": "*", "≤": "<=", "≥": ">=", "≠": "!=", "′": "'", "’": "'"}
)
_RAISED = re.compile("([⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)([0-9₀-₉.]|[eE][-+]?[0-9])?")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S)"
)


class Token(NamedTuple):
    kind: str  # number, name, sign, other or end
    text: str
    at: int


def plain(text: str) -> str:
    """`text` with − × · ² β₁ and their kin written as - * * ^2 β1."""
    if not text.isascii():
        text = _RAISED.sub(_as_power, text.translate(_SIGNS))
        text = _FRACTION.sub(r"(\g<0>)", text)
        text = unicodedata.normalize("NFKC", text)
    return " ".join(text.translate(_SIGNS).split())


def _as_power(raised: re.Match[str]) -> str:
    """A space keeps what follows out of the exponent: x²5 is not x^25."""
    return f"^{raised[1]} {raised[2]}" if raised[2] else f"^{raised[1]}"


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "name"


def tokenize(text: str) -> list[Token]:
    found = [Token(m.lastgroup or "other", m[0], m.start()) for m in _TOKEN.finditer(text)]
    return [*found, Token("end", "", len(text))]
