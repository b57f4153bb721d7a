"""Corrections to suggest in error messages, for typos such as those in a pasted equation."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import pairwise

from hivstoch.expressions.lexer import tokenize
from hivstoch.expressions.tree import FUNCTIONS

Fix = tuple[str, Callable[[str], str]]  # a typo's description, and a function that corrects it

_LOGIC = ("and", "or", "not")
_IMPLIED = "×"  # marks an implied multiplication; `lexer.plain` has removed the user's own ×

NO_DELAYS = (
    "Delays are not supported. To hold people back for a time, give them a compartment of their "
    "own and an event with a gamma wait, as in "
    'wait = { distribution = "gamma", mean = 15, shape = 20 }. '
    "The larger the shape, the nearer it comes to a fixed delay."
)
_DELAY_CALL = re.compile(r"\b(delay|lag|lagvalue|past) ?\(", re.IGNORECASE)
# A name or a bracket, then (t - ...), (max(0, t - ...)) or (-... + t).
_AT_OTHER_TIME = re.compile(
    r"(\b[^\W\d]\w*|(?<!\w)\([^()]*\)) ?\((?=[( ]*(max\(0 ?, ?)?t ?[-+]| ?-[^()]*\+ ?t ?\))"
)


def delay_at(text: str, known: Collection[str], constants: Collection[str]) -> int | None:
    """Return where `text` reads a value at another time, as in N(t - 15), or None.

    With one of `constants`, as in k(t - 2000), it is a product that lacks its sign.
    """
    for match in _DELAY_CALL.finditer(text):
        if match[1] not in known:
            return match.start()
    for match in _AT_OTHER_TIME.finditer(text):
        words = [w for w in re.findall(r"[^\W\d]\w*", match[1]) if w not in (*FUNCTIONS, *_LOGIC)]
        names = (n for w in words for n in _split(w, known) or [w, w.removesuffix("_")])
        if any(n in known and n not in constants and n not in ("t", "pi") for n in names):
            return match.start()
    return None


def corrections(text: str, fixes: Iterable[Fix]) -> Iterator[tuple[str, str]]:
    """Apply `fixes` in turn. After each that changes the text, yield the causes so far and it."""
    causes = []
    for cause, fix in fixes:
        if (fixed := fix(text)) != text:
            causes.append(cause)
            text = fixed
            yield " and ".join(causes), text


def printable(line: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in line)


def with_caret(line: str, column: int) -> str:
    """Return an indented excerpt of `line`, with a caret under `column` on the next line."""
    first = max(0, column - 60)
    return f"\n    {printable(line[first : column + 40])}\n    {' ' * (column - first)}^"


def expression_fixes(known: Collection[str]) -> list[Fix]:
    """Return the fixes to try, in order, on an expression that may use the names in `known`."""
    return [
        ("ends in the sentence's punctuation", partial(re.sub, r" ?[,.;]$", "")),
        ("repeats the left side", partial(re.sub, r"^(d ?\w+ ?/ ?dt|\w+'?) ?=(?!=) ?", "")),
        (
            "has a comma that may mark thousands (if it marks decimals, write a point instead)",
            partial(_fix_comma, r"(?<![\w.])([1-9][0-9]{0,2}),([0-9]{3})(?![0-9,])", r"\1\2"),
        ),
        ("has a decimal comma", partial(_fix_comma, r"(?<![\w.])([0-9]+),([0-9])", r"\1.\2")),
        ("shows a name as a function of time", _without_time),
        ("writes the exponential as a power of e", partial(_with_exp, known=known)),
        ("lacks a multiplication sign", partial(_with_products, known=known)),
    ]


def _fix_comma(pattern: str, new: str, text: str) -> str:
    """Replace a comma in a number, unless the text has a call whose arguments commas separate."""
    return text if re.search(r"\b(min|max|if|sum) ?\(|\[", text) else re.sub(pattern, new, text)


def _without_time(text: str) -> str:
    """Rewrite S(t) as S."""
    text = re.sub(r"\(t\)(?=[\w(])", "(t) ", text)
    return re.sub(r"(\w+)\(t\)", lambda call: call[0] if call[1] in FUNCTIONS else call[1], text)


def _with_exp(text: str, known: Collection[str]) -> str:
    return text if "e" in known else re.sub(r"\be ?\^ ?\(", "exp(", text)


def _with_products(text: str, known: Collection[str]) -> str:
    """Insert * wherever multiplication is implied, including within a run of names such as βSI."""
    pieces = []
    for token, after in pairwise(tokenize(text)):
        word, gap = token.text, text[token.at + len(token.text) : after.at]
        calls = (word in FUNCTIONS or (word == "sum" and word not in known)) and after.text == "("
        is_operand = token.kind in ("name", "number") and word not in _LOGIC and not calls
        if is_operand and token.kind == "name":
            word = _IMPLIED.join(_split(word, known) or [word])
        opens = after.text == "(" or (after.kind in ("name", "number") and after.text not in _LOGIC)
        implied = (is_operand or word == ")") and opens and not token.kind == after.kind == "number"
        pieces.append(word + (_IMPLIED if implied else gap))
    return _divisors_bracketed("".join(pieces)).replace(_IMPLIED, "*")


def _divisors_bracketed(text: str) -> str:
    """Bracket an implied product after a slash, since in print βI/μN divides by both μ and N."""
    for slash in reversed(list(re.finditer("/ ?", text))):
        start, end, depth, implied = slash.end(), slash.end(), 0, False
        while end < len(text) and (depth or re.match(f"[\\w.^({_IMPLIED}]", text[end])):
            depth += (text[end] == "(") - (text[end] == ")")
            implied |= text[end] == _IMPLIED and not depth
            end += 1
        if implied:
            text = f"{text[:start]}({text[start:end]}){text[end:]}"
    return text


def _split(word: str, known: Collection[str]) -> list[str] | None:
    """Return the fewest known names that spell `word`, or None.

    `t` is not a candidate, since `betat` is more likely a typo than beta*t.
    """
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
