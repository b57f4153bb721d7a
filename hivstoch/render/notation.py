"""Expressions as a paper would print them, in markup that HTML and SVG can both show."""

import re
from collections import Counter

from markupsafe import Markup, escape

from hivstoch.expressions.tree import Expr
from hivstoch.model.scenario import Scenario

_SPELT = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip(_SPELT.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_GREEK |= {
    name.capitalize(): _GREEK[name].upper() for name in _GREEK if _GREEK[name] in "γδθλξπσφψω"
}
_NUMBER, _NAME = r"\d+\.?\d*(?:e[-+]?\d+)?", r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\^(?:{_NUMBER}|{_NAME}\b(?!\())|{_NUMBER}|{_NAME}\(?|[<>=!]=|.")
_SIGNS = {"*": "\u2009", "-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_WORDS = {"and", "or", "not"}


def _split(name: str) -> tuple[str, str]:
    """A name's letter and subscript: beta_1 and beta1 are β and 1. A word stays as it is."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d\w*))?", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK):
        return name, ""
    return _GREEK.get(match[1], match[1]), match[2] or match[3] or ""


class Notation:
    """The symbols of one scenario. Names that would look alike are left as they were typed."""

    def __init__(self, scenario: Scenario) -> None:
        names = [*scenario.initial, *scenario.parameters, *scenario.definitions, *scenario.outputs]
        split = {name: _split(name) for name in names}
        uses = Counter(split.values())
        self._symbols = {name: parts for name, parts in split.items() if uses[parts] == 1}

    def html(self, expression: Expr | str) -> Markup:
        return self._set(expression, "<i>{}</i>", "<sub>{}</sub>", "<sup>{}</sup>")

    def svg(self, expression: Expr | str) -> Markup:
        spans = (f'<tspan class="{kind}">{{}}</tspan>' for kind in ("name", "sub", "sup"))
        return self._set(expression, *spans)

    def length(self, expression: Expr | str) -> int:
        """The number of letters that it takes when set."""
        return len(self._set(expression, "{}", "{}", "{}").unescape())

    def _set(self, expression: Expr | str, name: str, sub: str, sup: str) -> Markup:
        def one(token: str) -> Markup:
            if token.startswith("^") and len(token) > 1:
                return Markup(sup).format(one(token[1:]))
            if token in _WORDS or not re.fullmatch(_NAME, token):
                return escape(_SIGNS.get(token, token))
            letter, index = self._symbols.get(token, (token, ""))
            return Markup(name).format(letter) + (Markup(sub).format(index) if index else "")

        return Markup("").join(map(one, self._tokens(str(expression))))

    def _tokens(self, text: str) -> list[str]:
        """A product gets a dot where a space would mislead: a/b c, x 2, or between words."""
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
        return bool(re.fullmatch(_NAME, token)) and len(self._symbols.get(token, (token,))[0]) > 1
