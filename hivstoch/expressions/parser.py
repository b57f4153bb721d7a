"""The expression parser. Text becomes a tree and is never run as Python."""

import math
from bisect import bisect
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from hivstoch import limits
from hivstoch.errors import InputError, suggest
from hivstoch.expressions.evaluate import is_finite_literal
from hivstoch.expressions.lexer import Token, plain, tokenize
from hivstoch.expressions.tree import (
    COMPARISONS,
    FUNCTIONS,
    UNARY_FUNCTIONS,
    Expr,
    call,
    joined,
    name,
    num,
)
from hivstoch.expressions.typo_hints import (
    NO_DELAYS,
    corrections,
    delay_at,
    expression_fixes,
    with_caret,
)


class _BadToken(Exception):
    """A syntax error or an unknown name, and the token at which it was found."""

    def __init__(self, message: str, token: Token) -> None:
        self.message, self.token = message, token


class _Dialect(NamedTuple):
    """What the text may hold, beyond ordinary arithmetic."""

    known: Collection[str]
    subscripts: bool  # whether I[k,a] is one name
    is_rule: bool  # whether there are sums, and `known` holds bare names

    def plain(self, text: str) -> str:
        return plain(text, subscripts=self.subscripts)

    def tree(self, text: str) -> Expr:
        return _parse_cached(text, "not" in self.known, self.subscripts, self.is_rule)

    def unknown(self, tree: Expr) -> set[str]:
        return {used for used in tree.names if self.looked_up(used) not in self.known}

    def looked_up(self, word: str) -> str:
        return word.partition("[")[0] if self.is_rule else word

    def undefined(self, word: str) -> str:
        word = self.looked_up(word)
        return f"'{word}' is not defined.{suggest(word, _candidates(word, self.known))}"


def parse(
    text: str, known: Collection[str], constants: Collection[str] = (), *, is_rule: bool = False
) -> Expr:
    """Return the tree for `text`, which may use the names in `known`.

    Raises an InputError that shows the text with a caret under the error, and a corrected line if
    one is found. `constants` are the names that cannot be meant as functions of time.

    If `known` holds cells, such as I[women], they are names. A rule of a file with strata may also
    have indices as subscripts, and "sum" nodes; `known` then holds its bare names.
    """
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(
            f"is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters."
        )
    has_cells = is_rule or ("[" in text and any("[" in each for each in known))
    dialect = _Dialect(known, has_cells, is_rule)
    try:
        tree = dialect.tree(text)
    except _BadToken as error:
        if is_rule and text.count("[") != text.count("]"):
            raise InputError("has a square bracket without its partner.") from None
        text = dialect.plain(text)
        if len(text) < 20_000 and (at := delay_at(text, known, constants)) is not None:
            message = f"reads a value at another time. {NO_DELAYS}"
            raise InputError(message + with_caret(text, at)) from None
        raise _input_error(text, [error], dialect) from None
    if unknown := dialect.unknown(tree):
        tokens = reversed(tokenize(dialect.plain(text)))
        first = {dialect.looked_up(t.text): t for t in tokens if t.text in unknown}
        errors = [
            _BadToken(dialect.undefined(token.text), token)
            for token in sorted(first.values(), key=lambda token: token.at)[:5]
        ]
        raise _input_error(dialect.plain(text), errors, dialect)
    return tree


def _candidates(word: str, known: Collection[str]) -> Collection[str]:
    """Return the names to search for a suggestion: all, or if many, the alphabetical neighbours."""
    if len(known) <= 1000:
        return known
    ordered = sorted(known)
    position = bisect(ordered, word)
    return ordered[max(0, position - 100) : position + 100]


@lru_cache(maxsize=16384)
def _parse_cached(text: str, not_is_a_name: bool, subscripts: bool, has_sums: bool) -> Expr:
    parser = _Parser(tokenize(plain(text, subscripts=subscripts)), not_is_a_name, has_sums)
    tree = parser.disjunction()
    parser.expect("")
    if tree.depth > limits.EXPRESSION_DEPTH:
        raise parser.too_deep()
    if not is_finite_literal(tree):
        raise _BadToken("holds numbers that do not give a finite value.", parser.tokens[0])
    return tree


class _Parser:
    """A recursive-descent parser, with one method for each level of precedence."""

    def __init__(self, tokens: list[Token], not_is_a_name: bool, has_sums: bool) -> None:
        self.functions = (*FUNCTIONS, "sum") if has_sums else FUNCTIONS
        self.after_not = ("(",) if not_is_a_name else ("(", "-", "+")
        self.tokens, self.position, self.nesting = tokens, 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def accept(self, *texts: str) -> str | None:
        """Consume and return the next token if it is one of `texts`; otherwise return None."""
        if self.next.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected("a closing bracket" if text else "an operator")
        self.position += bool(text)

    def unexpected(self, wanted: str) -> _BadToken:
        token = self.next
        if token.kind == "end":
            return _BadToken(f"ends where {wanted} should follow.", token)
        hint = {"=": " To compare, write '=='.", "%": " Write 5% as 0.05."}.get(token.text, "")
        return _BadToken(f"has {token.text!r} where {wanted} should be.{hint}", token)

    def too_deep(self) -> _BadToken:
        return _BadToken(
            f"is nested deeper than the limit of {limits.EXPRESSION_DEPTH}.", self.next
        )

    def descend(self) -> None:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_DEPTH:
            raise self.too_deep()

    def disjunction(self) -> Expr:
        options: list[Expr] = []
        while not options or self.accept("or"):
            parts = [self.comparison()]
            while self.accept("and"):
                parts.append(self.comparison())
            options.append(joined("and", parts))
        return joined("or", options)

    def comparison(self) -> Expr:
        after = self.tokens[min(self.position + 1, len(self.tokens) - 1)]
        has_operand = after.kind in ("name", "number") or after.text in self.after_not
        if has_operand and self.accept("not"):
            self.descend()
            negated = call("not", self.comparison())
            self.nesting -= 1
            return negated
        left, links = self.sum(), []
        while op := self.accept(*COMPARISONS):
            right = self.sum()
            links.append(call(op, left, right))
            left = right
        return joined("and", links) if links else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while op := self.accept("+", "-"):
            terms.append(self.product() if op == "+" else call("neg", self.product()))
        return joined("+", terms)

    def product(self) -> Expr:
        factors = [self.power()]
        while op := self.accept("*", "/"):
            if op == "*":
                factors.append(self.power())
            else:
                factors = [call("/", joined("*", factors), self.power())]
                if factors[0].depth > limits.EXPRESSION_DEPTH:
                    raise self.too_deep()
        return joined("*", factors)

    def power(self) -> Expr:
        self.descend()
        if sign := self.accept("-", "+"):
            result = call("neg", self.power()) if sign == "-" else self.power()
        else:
            result = self.atom()
            if self.accept("^", "**"):
                result = call("^", result, self.power())
        self.nesting -= 1
        return result

    def atom(self) -> Expr:
        token = self.next
        if self.accept("("):
            inner = self.disjunction()
            self.expect(")")
            return inner
        if token.kind not in ("number", "name"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise _BadToken("holds a number too large to be finite.", token)
            return num(float(token.text))
        if not self.accept("("):
            return name(token.text)
        if token.text not in self.functions:
            hint = " Did you mean 'log'?" if token.text == "ln" else suggest(token.text, FUNCTIONS)
            raise _BadToken(f"'{token.text}' is not a function.{hint}", token)
        args = [self.disjunction()]
        while self.accept(","):
            args.append(self.disjunction())
        self.expect(")")
        return _function_call(token, args)


def _function_call(function: Token, args: list[Expr]) -> Expr:
    if function.text in UNARY_FUNCTIONS and len(args) != 1:
        raise _BadToken(f"{function.text}() takes one argument, not {len(args)}.", function)
    if function.text == "if" and len(args) != 3:
        raise _BadToken("if() takes three arguments: if(condition, then, otherwise).", function)
    if function.text in ("min", "max") and len(args) < 2:
        raise _BadToken(f"{function.text}() takes two arguments or more.", function)
    if function.text == "sum" and any(arg.op != "name" for arg in args[:-1] or args):
        message = "sum takes a bare name, as in sum(I), or indices and then what to add."
        raise _BadToken(message, function)
    return call(function.text, *args)


def _input_error(text: str, errors: list[_BadToken], dialect: _Dialect) -> InputError:
    message = " ".join(error.message for error in errors)
    if len(text) < 2000:
        message = _corrected(text, errors, dialect) or message
    return InputError(message + with_caret(text, errors[0].token.at))


def _corrected(text: str, errors: list[_BadToken], dialect: _Dialect) -> str | None:
    """Return a message with a corrected line, or None if no known typo explains the errors.

    A fully valid line is preferred. Failing that, one is offered that clears `errors` but still has
    an unknown name.
    """
    marked = {error.token.text for error in errors}
    fallback = None
    for causes, fixed in corrections(text, expression_fixes(dialect.known)):
        unknown = _unknown(fixed, dialect)
        if unknown == set():
            return f"{causes}. Write: {fixed}"
        if unknown and not fallback and marked.isdisjoint(unknown):
            fallback = f"{dialect.undefined(min(unknown))} The line also {causes}. Write: {fixed}"
    return fallback


def _unknown(text: str, dialect: _Dialect) -> set[str] | None:
    """Return the names in `text` that are not known, or None if it does not parse."""
    try:
        return dialect.unknown(dialect.tree(text))
    except _BadToken:
        return None
