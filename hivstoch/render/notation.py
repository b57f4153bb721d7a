"""Writing expressions for a reader: as plain text, or typeset in HTML and SVG."""

import re
from collections import Counter
from collections.abc import Iterable

from markupsafe import Markup, escape

from hivstoch.expressions.tree import Expr
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare, split

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_GREEK |= {
    name.capitalize(): _GREEK[name].upper() for name in _GREEK if _GREEK[name] in "γδθλξπσφψω"
}
_NUMBER, _NAME = r"\d+\.?\d*(?:e[-+]?\d+)?", r"[^\W\d]\w*"
_CELL = rf"{_NAME}\[[^]]*\]"
_TOKEN = re.compile(
    rf"\^(?:{_NUMBER}|{_CELL}|{_NAME}\b(?!\())|{_NUMBER}|{_CELL}|{_NAME}\(?|[<>=!]=|."
)
_SIGNS = {"*": "\u2009", "-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_WORDS = {"and", "or", "not"}


def _split(name: str) -> tuple[str, str]:
    """Split a name into letter and subscript: beta_1 and beta1 give β and 1. Words stay whole."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))?", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK):
        return name, ""
    return _GREEK.get(match[1], match[1]), match[2] or match[3] or ""


class PlainNotation:
    """Writes expressions as plain text, in the syntax of a scenario file."""

    def write(self, expression: Expr | str) -> str:
        return str(expression)

    def move(self, text: str) -> str:
        return text

    def symbol_and_name(self, name: str) -> tuple[str, str]:
        return "", name

    def join(self, separator: str, parts: Iterable[str]) -> str:
        return separator.join(parts)


class Notation(PlainNotation):
    """Typesets expressions as a paper would. Names that would look alike are left as typed."""

    def __init__(self, scenario: Scenario) -> None:
        names = [*scenario.initial, *scenario.parameters, *scenario.definitions, *scenario.outputs]
        names += scenario.document.get("definitions", ())
        symbols = {name: _split(name) for name in map(bare, names)}
        uses = Counter(symbols.values())
        self._symbols = {name: parts for name, parts in symbols.items() if uses[parts] == 1}

    def write(self, expression: Expr | str) -> Markup:
        return self._typeset(expression, "<i>{}</i>", "<sub>{}</sub>", "<sup>{}</sup>")

    def move(self, text: str) -> Markup:
        return Markup('<span class="whole">{}</span>').format(self.write(text.replace("->", "→")))

    def symbol_and_name(self, name: str) -> tuple[str, str]:
        return self.write(name), Markup("<code>{}</code>").format(name)

    def join(self, separator: str, parts: Iterable[str]) -> Markup:
        return escape(separator).join(parts)

    def svg(self, expression: Expr | str) -> Markup:
        spans = (f'<tspan class="{kind}">{{}}</tspan>' for kind in ("name", "sub", "sup"))
        return self._typeset(expression, *spans)

    def length(self, expression: Expr | str) -> int:
        """Return the number of characters in the typeset expression."""
        return len(self._typeset(expression, "{}", "{}", "{}").unescape())

    def _typeset(self, expression: Expr | str, name: str, sub: str, sup: str) -> Markup:
        def one(token: str) -> Markup:
            if token.startswith("^") and len(token) > 1:
                return Markup(sup).format(one(token[1:]))
            word, subscripts = split(token)
            if word in _WORDS or not re.fullmatch(_NAME, word):
                return escape(_SIGNS.get(token, token))
            letter, own = self._symbols.get(word, (word, ""))
            index = ";".join(filter(None, [own, ",".join(subscripts)]))
            return Markup(name).format(letter) + (Markup(sub).format(index) if index else "")

        return Markup("").join(map(one, self._tokens(str(expression))))

    def _tokens(self, text: str) -> list[str]:
        """Split into tokens, with a dot for `*` where a space would mislead, as in a/b c or x 2."""
        tokens, has_divided = _TOKEN.findall(text), [False]  # in the term open at each depth
        for at, token in enumerate(tokens):
            if token.endswith("("):
                has_divided.append(False)
            elif token == ")":
                has_divided.pop()
            elif token in ("/", " "):
                has_divided[-1] = token == "/"
            elif token == "*":
                before, after = tokens[at - 1], tokens[at + 1]
                if (
                    has_divided[-1]
                    or after[0].isdigit()
                    or any(map(self._is_word, (before, after)))
                ):
                    tokens[at] = "·"
        return tokens

    def _is_word(self, token: str) -> bool:
        word = bare(token)
        return bool(re.fullmatch(_NAME, word)) and len(self._symbols.get(word, (word,))[0]) > 1
