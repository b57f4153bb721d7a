"""The expression parser. Text becomes a tree and is never run as Python."""

import math
from bisect import bisect
from collections.abc import Collection
from functools import lru_cache

from hivstoch import limits
from hivstoch.errors import InputError, suggest
from hivstoch.expressions.evaluate import is_finite_literal
from hivstoch.expressions.lexer import Token, plain, tokenize
from hivstoch.expressions.tree import COMPARISONS, FUNCTIONS, UNARY_FUNCTIONS, Expr, call, name, num
from hivstoch.expressions.typo_hints import correction


class _Fault(Exception):
    def __init__(self, message: str, token: Token) -> None:
        self.message, self.token = message, token


def parse(text: str, known: Collection[str]) -> Expr:
    """The tree for `text`, which may use the names in `known`.

    The error shows the text with a mark under the fault, and the corrected line where there is one.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters."
        )
    try:
        tree = _tree(text, "not" in known)
    except _Fault as fault:
        raise _explained(plain(text), [fault], known) from None
    unknown = {used for used in tree.names if used not in known}
    if unknown:
        first = {t.text: t for t in reversed(tokenize(plain(text))) if t.text in unknown}
        faults = [
            _Fault(_undefined(token.text, known), token)
            for token in sorted(first.values(), key=lambda token: token.at)[:5]
        ]
        raise _explained(plain(text), faults, known)
    return tree


def _near(word: str, known: Collection[str]) -> Collection[str]:
    """Of very many names, those beside `word` in the alphabet: comparing with all is slow."""
    if len(known) <= 1000:
        return known
    ordered = sorted(known)
    position = bisect(ordered, word)
    return ordered[max(0, position - 100) : position + 100]


@lru_cache(maxsize=16384)
def _tree(text: str, not_is_a_name: bool) -> Expr:
    parser = _Parser(tokenize(plain(text)), not_is_a_name)
    tree = parser.either()
    parser.expect("")
    if tree.depth > limits.EXPRESSION_DEPTH:
        raise parser.too_deep()
    if not is_finite_literal(tree):
        raise _Fault("holds numbers that do not give a finite value.", parser.tokens[0])
    return tree


class _Parser:
    """Recursive descent, one method for each level of precedence."""

    def __init__(self, tokens: list[Token], not_is_a_name: bool) -> None:
        self.after_not = ("(",) if not_is_a_name else ("(", "-", "+")
        self.tokens, self.position, self.nesting = tokens, 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *texts: str) -> str | None:
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected("a closing bracket" if text else "an operator")
        self.position += bool(text)

    def unexpected(self, wanted: str) -> _Fault:
        token = self.next
        if token.kind == "end":
            return _Fault(f"ends where {wanted} should follow.", token)
        hint = {"=": " To compare, write '=='.", "%": " Write 5% as 0.05."}.get(token.text, "")
        return _Fault(f"has {token.text!r} where {wanted} should be.{hint}", token)

    def too_deep(self) -> _Fault:
        return _Fault(f"is nested deeper than the limit of {limits.EXPRESSION_DEPTH}.", self.next)

    def deeper(self) -> None:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_DEPTH:
            raise self.too_deep()

    def either(self) -> Expr:
        options: list[Expr] = []
        while not options or self.take("or"):
            parts = [self.comparison()]
            while self.take("and"):
                parts.append(self.comparison())
            options.append(_joined("and", parts))
        return _joined("or", options)

    def comparison(self) -> Expr:
        after = self.tokens[min(self.position + 1, len(self.tokens) - 1)]
        if (after.kind in ("name", "number") or after.text in self.after_not) and self.take("not"):
            self.deeper()
            negated = call("not", self.comparison())
            self.nesting -= 1
            return negated
        left, links = self.sum(), []
        while op := self.take(*COMPARISONS):
            right = self.sum()
            links.append(call(op, left, right))
            left = right
        return _joined("and", links) if links else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while op := self.take("+", "-"):
            terms.append(self.product() if op == "+" else call("neg", self.product()))
        return _joined("+", terms)

    def product(self) -> Expr:
        run = [self.power()]
        while op := self.take("*", "/"):
            if op == "*":
                run.append(self.power())
            else:
                run = [call("/", _joined("*", run), self.power())]
                if run[0].depth > limits.EXPRESSION_DEPTH:
                    raise self.too_deep()
        return _joined("*", run)

    def power(self) -> Expr:
        self.deeper()
        if sign := self.take("-", "+"):
            result = call("neg", self.power()) if sign == "-" else self.power()
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = call("^", result, self.power())
        self.nesting -= 1
        return result

    def atom(self) -> Expr:
        token = self.next
        if self.take("("):
            inner = self.either()
            self.expect(")")
            return inner
        if token.kind not in ("number", "name"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise _Fault("holds a number too large to be finite.", token)
            return num(float(token.text))
        if not self.take("("):
            return name(token.text)
        if token.text not in FUNCTIONS:
            hint = " Did you mean 'log'?" if token.text == "ln" else suggest(token.text, FUNCTIONS)
            raise _Fault(f"'{token.text}' is not a function.{hint}", token)
        args = [self.either()]
        while self.take(","):
            args.append(self.either())
        self.expect(")")
        return _applied(token, args)


def _joined(op: str, parts: list[Expr]) -> Expr:
    return parts[0] if len(parts) == 1 else call(op, *parts)


def _applied(function: Token, args: list[Expr]) -> Expr:
    if function.text in UNARY_FUNCTIONS and len(args) != 1:
        raise _Fault(f"{function.text}() takes one argument, not {len(args)}.", function)
    if function.text == "if" and len(args) != 3:
        raise _Fault("if() takes three arguments: if(condition, then, otherwise).", function)
    if function.text in ("min", "max") and len(args) < 2:
        raise _Fault(f"{function.text}() takes two arguments or more.", function)
    return call(function.text, *args)


def _explained(text: str, faults: list[_Fault], known: Collection[str]) -> InputError:
    message = " ".join(fault.message for fault in faults)
    if len(text) < 2000:
        message = _corrected(text, faults, known) or message
    at = faults[0].token.at
    first = max(0, at - 60)
    shown = "".join(c if c.isprintable() else "?" for c in text[first : at + 40])
    return InputError(f"{message}\n    {shown}\n    {' ' * (at - first)}^")


def _corrected(text: str, faults: list[_Fault], known: Collection[str]) -> str | None:
    """A line that is sound; failing that, one that is rid of `faults` and has misspelt names."""
    marked = {fault.token.text for fault in faults}

    def is_sound(mended: str) -> bool:
        return _unknown(mended, known) == set()

    def is_better(mended: str) -> bool:
        unknown = _unknown(mended, known)
        return unknown is not None and marked.isdisjoint(unknown)

    found = correction(text, known, is_sound) or correction(text, known, is_better)
    if found is None:
        return None
    causes, mended = found
    others = [
        f"{_undefined(key, known)} The line also " for key in sorted(_unknown(mended, known) or ())
    ]
    return f"{''.join(others[:1])}{causes}. Write: {mended}"


def _unknown(text: str, known: Collection[str]) -> set[str] | None:
    """The names in `text` that are not known, or None if it does not parse."""
    try:
        return {used for used in _tree(text, "not" in known).names if used not in known}
    except _Fault:
        return None


def _undefined(word: str, known: Collection[str]) -> str:
    return f"'{word}' is not defined.{suggest(word, _near(word, known))}"
