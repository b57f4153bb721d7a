"""Splits an expression into tokens, after normalising the typography of pasted equations."""

import re
import unicodedata
from typing import NamedTuple

from hivstoch.expressions.tree import FUNCTIONS

KEYWORDS = (*FUNCTIONS, "and", "or", "not")

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff\u00ad\u2061", "")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
    | {"\u2062": "*", "≤": "<=", "≥": ">=", "≠": "!=", "′": "'", "’": "'"}
)
_SUPERSCRIPT = re.compile("([⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)([0-9₀-₉.]|[eE][-+]?[0-9])?")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_SUBSCRIPTS = re.compile(r"(?<![^\W\d])([^\W\d]\w*+)\s*\[([^\[\]]*)\]")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\[[^\[\]]*\])?)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|(?P<other>\S)"
)


class Token(NamedTuple):
    kind: str  # number, name, sign, other or end
    text: str
    at: int


def plain(text: str, *, subscripts: bool = False) -> str:
    """Return `text` with typographic forms normalised: − × · ² β₁ become - * * ^2 β1.

    Square brackets become round ones. With `subscripts`, those after a name stay part of it.
    """
    if subscripts and "[" in text:
        return _with_subscripts(text)
    if not text.isascii():
        text = _SUPERSCRIPT.sub(_as_power, text.translate(_SIGNS))
        text = _FRACTION.sub(r"(\g<0>)", text)
        text = unicodedata.normalize("NFKC", text)
    return " ".join(text.translate(_SIGNS).split())


def _with_subscripts(text: str) -> str:
    """Normalise the text around the subscripts. They lose only their spare spaces."""
    lifted = []

    def lift(match: re.Match[str]) -> str:
        if match[1] in KEYWORDS:
            return match[0]
        lifted.append(",".join(" ".join(word.split()) for word in match[2].split(",")))
        return match[1] + "\0"

    first, *rest = plain(_SUBSCRIPTS.sub(lift, text.replace("\0", "?"))).split("\0")
    return first + "".join(f"[{inner}]{after}" for inner, after in zip(lifted, rest, strict=True))


def split_outside_brackets(separator: str, text: str) -> list[str]:
    """Split `text` at the pattern `separator`, except within a subscript such as [women,50+]."""
    return re.split(rf"(?:{separator})(?![^\[\]]*\])", text)


def _as_power(superscript: re.Match[str]) -> str:
    """Write a superscript with ^. A space ends the exponent, so that x²5 is not read as x^25."""
    return f"^{superscript[1]} {superscript[2]}" if superscript[2] else f"^{superscript[1]}"


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "name" and "[" not in text


def tokenize(text: str) -> list[Token]:
    found = [Token(m.lastgroup or "other", m[0], m.start()) for m in _TOKEN.finditer(text)]
    return [*found, Token("end", "", len(text))]
