"""The usual slips in an equation pasted from a paper, and the line that was meant."""

import re
from collections.abc import Callable, Collection
from itertools import pairwise

from hivstoch.expressions.lexer import tokenize
from hivstoch.expressions.tree import FUNCTIONS

_WORDS = ("and", "or", "not")
_TOUCH = "×"  # marks where factors touch; plain text has no such sign left in it


def correction(
    text: str, known: Collection[str], is_sound: Callable[[str], bool]
) -> tuple[str, str] | None:
    """What is wrong and the line to write, if mending the usual slips makes `text` sound."""
    causes = []
    for cause, mend in _SLIPS:
        if (mended := mend(text, known)) == text:
            continue
        causes.append(cause)
        text = mended
        if is_sound(text):
            return " and ".join(causes), text
    return None


def _outside_calls(pattern: str, new: str) -> Callable[[str, Collection[str]], str]:
    """A mend for commas in numbers. Between a function's arguments a comma is no slip."""

    def mend(text: str, _: Collection[str]) -> str:
        has_arguments = re.search(r"\b(min|max|if) ?\(", text)
        return text if has_arguments else re.sub(pattern, new, text)

    return mend


def _without_time(text: str, known: Collection[str]) -> str:
    text = re.sub(r"\(t\)(?=[\w(])", "(t) ", text)
    return re.sub(r"(\w+)\(t\)", lambda call: call[0] if call[1] in FUNCTIONS else call[1], text)


def _with_exp(text: str, known: Collection[str]) -> str:
    return text if "e" in known else re.sub(r"\be ?\^ ?\(", "exp(", text)


def _with_products(text: str, known: Collection[str]) -> str:
    """`text` with a * wherever two factors touch, also inside a run of names such as βSI."""
    pieces = []
    for token, after in pairwise(tokenize(text)):
        word, gap = token.text, text[token.at + len(token.text) : after.at]
        calls = word in FUNCTIONS and after.text == "("
        is_operand = token.kind in ("name", "number") and word not in _WORDS and not calls
        if is_operand and token.kind == "name":
            word = _TOUCH.join(_split(word, known) or [word])
        opens = after.text == "(" or (after.kind in ("name", "number") and after.text not in _WORDS)
        touches = (is_operand or word == ")") and opens and not token.kind == after.kind == "number"
        pieces.append(word + (_TOUCH if touches else gap))
    return _divisors_bracketed("".join(pieces)).replace(_TOUCH, "*")


def _divisors_bracketed(text: str) -> str:
    """In print, βI/μN divides by both μ and N."""
    for slash in reversed(list(re.finditer("/ ?", text))):
        start, end, depth, touches = slash.end(), slash.end(), 0, False
        while end < len(text) and (depth or re.match(f"[\\w.^({_TOUCH}]", text[end])):
            depth += (text[end] == "(") - (text[end] == ")")
            touches |= text[end] == _TOUCH and not depth
            end += 1
        if touches:
            text = f"{text[:start]}({text[start:end]}){text[end:]}"
    return text


def _split(word: str, known: Collection[str]) -> list[str] | None:
    """The fewest known names that spell `word`. Time is left out: `betat` is a slip of the hand."""
    if word in known or len(word) > 60:
        return None
    best: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        ways = [
            [*best[i], word[i:end]] for i in best if word[i:end] in known and word[i:end] != "t"
        ]
        if ways:
            best[end] = min(ways, key=len)
    return best.get(len(word))


_SLIPS: tuple[tuple[str, Callable[[str, Collection[str]], str]], ...] = (
    ("ends in the sentence's punctuation", lambda text, _: re.sub(r" ?[,.;]$", "", text)),
    (
        "repeats the left side",
        lambda text, _: re.sub(r"^(d ?\w+ ?/ ?dt|\w+'?) ?=(?!=) ?", "", text),
    ),
    (
        "has a comma that may mark thousands (if it marks decimals, write a point instead)",
        _outside_calls(r"(?<![\w.])([1-9][0-9]{0,2}),([0-9]{3})(?![0-9,])", r"\1\2"),
    ),
    ("has a decimal comma", _outside_calls(r"(?<![\w.])([0-9]+),([0-9])", r"\1.\2")),
    ("shows a name as a function of time", _without_time),
    ("writes the exponential as a power of e", _with_exp),
    ("lacks a multiplication sign", _with_products),
)
