"""Turns a subscripted expression into a function that gives its ordinary tree for each cell.

Arithmetic on indices is folded to numbers and zero terms are dropped, so that cells share nodes.
Each part remembers its trees by the indices that it uses, and is built once for each of them.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

from hivstoch import limits
from hivstoch.errors import InputError, suggest
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse
from hivstoch.expressions.tree import ONE, ZERO, Expr, call, joined, name, num, total
from hivstoch.model.strata.rules import Family, Rule, RuleError, blaming
from hivstoch.model.strata.subscripts import Binding, Cell, Strata, indices_in, split

Formula = Callable[[Binding], Expr]


class _Part(NamedTuple):
    tree: Formula
    indices: frozenset[str] = frozenset()  # those that the tree depends on


class _Scope(NamedTuple):
    bound: frozenset[str]
    in_sum: bool  # where definitions are written out, and not named
    in_output: bool  # where other outputs can be used


class Formulas:
    """Compiles a document's expressions. `values` and `outputs` are the families they may use."""

    def __init__(
        self, strata: Strata, values: Mapping[str, Family], outputs: Mapping[str, Family]
    ) -> None:
        self.strata, self._values, self._outputs = strata, values, outputs
        self.used: set[str] = set()  # the bare names that some expression mentions
        self.terms = 0  # in all the sums compiled, over all their cells
        self.named: dict[tuple[Family, Cell], None] = {}  # definitions' cells used outside a sum
        self._known = dict.fromkeys([*values, "t", "pi", *strata.stratum_of])
        self._known_to_outputs = ChainMap(
            self._known,
            dict.fromkeys([*(each.name for each in outputs.values()), *self._counter()]),
        )
        self._sums: dict[tuple[Expr, _Scope], _Part] = {}
        self._open: set[tuple[Family, Cell]] = set()  # the definitions being written out
        self._number = cache(_number)
        self._leaves: dict[tuple[Family, bool], Callable[[Cell], Expr]] = {}
        self._written_rule = cache(self._compile_written)

    def _counter(self) -> list[str]:
        """Return the names that the infection counter could have. The loader checks its use."""
        names = ["infections"]
        while names[-1] in self._values or names[-1] in self._outputs:
            names.append(f"new_{names[-1]}")
        return names

    def compile(
        self, value: Any, bound: Collection[str] = (), *, in_output: bool = False
    ) -> Formula:
        """Return the formula for a number or an expression, in which `bound` indices may occur."""
        return self._compile(value, _Scope(frozenset(bound), False, in_output))

    def _compile(self, value: Any, scope: _Scope) -> Formula:
        if not isinstance(value, str):
            return _fixed(num(value)).tree
        known = self._known_to_outputs if scope.in_output else self._known
        return self._part(parse(value, known, is_rule=True), scope).tree

    def _part(self, node: Expr, scope: _Scope) -> _Part:
        if not node.names:
            return _fixed(node)
        if node.op == "name":
            return self._reference(node.id, scope)
        if node.op == "sum":
            key = (node, scope._replace(in_sum=True))
            if key not in self._sums:
                self._sums[key] = _remembered(self._sum(*key))
            return self._sums[key]
        parts = [self._part(arg, scope) for arg in node.args]
        indices = frozenset().union(*(part.indices for part in parts))
        trees = [
            _remembered(part).tree if part.indices < indices and arg.args else part.tree
            for part, arg in zip(parts, node.args, strict=True)
        ]
        return _Part(self._operation(node.op, trees), indices)

    def _operation(self, op: str, args: Sequence[Formula]) -> Formula:
        number = self._number

        def multiply(binding: Binding) -> Expr:
            factors = []
            for arg in args:
                factor = arg(binding)
                if factor is ZERO:
                    return ZERO
                if factor is not ONE:
                    factors.append(factor)
            tree = joined("*", factors, ONE)
            return tree if tree.names else number(tree)

        def divide(binding: Binding) -> Expr:
            top = args[0](binding)
            tree = ZERO if top is ZERO else top / args[1](binding)
            return tree if tree.names else number(tree)

        def choose(binding: Binding) -> Expr:
            test = args[0](binding)
            if test.names:
                return call("if", test, args[1](binding), args[2](binding))
            return args[2 if number(test) is ZERO else 1](binding)

        def other(binding: Binding) -> Expr:
            trees = [arg(binding) for arg in args]
            if op == "+":
                tree = self._added(trees)
            else:
                tree = -trees[0] if op == "neg" else call(op, *trees)
            return tree if tree.names else number(tree)

        return {"*": multiply, "/": divide, "if": choose}.get(op, other)

    def _added(self, terms: list[Expr]) -> Expr:
        """Return a sum with its numbers gathered into one, so that b - a - gap is 2 - gap."""
        numbers = [term for term in terms if not term.names and term is not ZERO]
        if len(numbers) > 1:
            terms = [self._number(total(numbers)), *(term for term in terms if term.names)]
        return total(terms)

    def _family(self, text: str, scope: _Scope) -> Family | None:
        word, subscripts = split(text)
        self.used.add(word)
        if word in self._values or not scope.in_output:
            return self._values.get(word)
        keys = (f"{word}[", word) if subscripts else (word, f"{word}[")
        return self._outputs.get(keys[0]) or self._outputs.get(keys[1])

    def _reference(self, text: str, scope: _Scope) -> _Part:
        family = self._family(text, scope)
        if text in scope.bound:
            if text in self._values:
                raise InputError(
                    f"'{text}' could be the index or the name in [{self._values[text].section}]. "
                    "Rename one of them."
                )
            return _Part(lambda binding: num(binding[text] + 1), frozenset([text]))
        if family is None:
            if text in self.strata.stratum_of:
                raise InputError(unbound(text))
            self.strata.subscripts(text, ())
            return _fixed(name(text))
        if family.shape and text == family.name:
            raise InputError(
                f"'{text}' is by {', '.join(family.shape)}. Write sum({text}) for its total, or "
                f"{self.strata.example(text, family.shape)} for one cell."
            )
        subscripts = self.strata.subscripts(text, family.shape)
        indices = indices_in(subscripts)
        for index in indices:
            if index not in scope.bound:
                raise InputError(f"in {text}, {unbound(index)}")
        leaf = self._leaf(family, scope.in_sum)
        if len(subscripts) > 1 and all(index and not offset for index, offset in subscripts):
            pick = itemgetter(*(index for index, _ in subscripts))
            return _Part(lambda binding: leaf(pick(binding)), frozenset(indices))

        def tree(binding: Binding) -> Expr:
            cell = self.strata.cell_at(family.shape, subscripts, binding)
            return ZERO if cell is None else leaf(cell)

        return _remembered(_Part(tree, frozenset(indices)))

    def _leaf(self, family: Family, in_sum: bool) -> Callable[[Cell], Expr]:
        """Return the function that gives a cell's name, or in a sum a definition's own tree."""
        is_definition = family.section == "definitions"

        def leaf(cell: Cell) -> Expr:
            if is_definition and in_sum:
                return self._written(family, cell)
            if is_definition:
                self.named[family, cell] = None
            elif family.section == "outputs" and not family.covering(cell):
                raise InputError(f"there is no output {family.cell_name(cell)}.")
            return name(family.cell_name(cell))

        return self._leaves.setdefault((family, in_sum and is_definition), cache(leaf))

    def _written(self, family: Family, cell: Cell) -> Expr:
        if (family, cell) in self._open:
            problem = f"is circular: {family.cell_name(cell)} depends on itself."
            raise RuleError(family.covering(cell)[0].path, problem)
        self._open.add((family, cell))
        try:
            if len(self._open) > limits.EXPRESSION_DEPTH:
                raise RecursionError
            return family.value(cell, lambda rule, binding: self._written_rule(rule)(binding))
        finally:
            self._open.remove((family, cell))

    def _compile_written(self, rule: Rule) -> Formula:
        with blaming(rule.path):
            return self._compile(rule.entry, _Scope(frozenset(rule.free), True, False))

    def _sum(self, node: Expr, scope: _Scope) -> _Part:
        *heads, body = node.args
        if not heads:
            return self._total(body, scope)
        indices = [head.id for head in heads]
        for index in indices:
            if index not in self.strata.stratum_of:
                raise InputError(
                    f"sum takes indices and then what to add, and '{index}' is not an index."
                    f"{suggest(index, self.strata.stratum_of)}"
                )
            if indices.count(index) > 1:
                raise InputError(f"sum has the index '{index}' twice.")
        term = self._part(body, scope._replace(bound=scope.bound.union(indices)))
        outer = term.indices.difference(indices)
        self.terms += self.strata.count([*outer, *indices])
        ways = cache(lambda: list(self.strata.bindings(indices)))

        def tree(binding: Binding) -> Expr:
            inner, terms = dict(binding), []
            for way in ways():
                inner.update(way)
                terms.append(term.tree(inner))
            return self._added(terms)

        return _Part(tree, outer)

    def _total(self, body: Expr, scope: _Scope) -> _Part:
        family = self._family(body.id, scope)
        if family is None or body.id != family.name:
            raise InputError(
                "sum takes a bare name, as in sum(I), or indices and then what to add, as in "
                f"sum({next(iter(self.strata.stratum_of))}, ...)."
            )
        if scope.in_output and family.section == "outputs":
            family = self._outputs.get(f"{family.name}[", family)
        self.terms += family.size
        leaf = self._leaf(family, True)
        return _Part(
            lambda _: self._added([leaf(cell) for cell in family.cells() if family.covering(cell)])
        )


def unbound(index: str) -> str:
    return f"the index '{index}' is not bound. Put it in the key, or use sum({index}, ...)."


def _fixed(tree: Expr) -> _Part:
    return _Part(lambda _: tree)


def _number(tree: Expr) -> Expr:
    """Return a tree without names as one number. If it is not finite, it stays to be reported."""
    value = constant(tree, {})
    return num(value) if math.isfinite(value) else tree


def _remembered(part: _Part) -> _Part:
    trees: dict[Any, Expr] = {}
    pick = itemgetter(*part.indices) if part.indices else lambda _: ()

    def tree(binding: Binding) -> Expr:
        key = pick(binding)
        if key not in trees:
            trees[key] = part.tree(binding)
        return trees[key]

    return _Part(tree, part.indices)
