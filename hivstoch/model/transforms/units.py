"""Dimensional analysis: which quantities are numbers of people, and so grow with the scale.

A quantity's *degree* is its power of people: 1 for a count or a total rate, 0 for a share or a
rate per head, -1 for the beta of beta*S*I. Every rate and start value has degree 1 and the terms
of a sum have equal degrees. That gives linear equations in the degrees of the parameters.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.rounding import ROUNDINGS
from hivstoch.expressions.tree import COMPARISONS, LOGICAL, ONE, ZERO, Expr, name, walk

# A degree as a linear form: the coefficient of each unknown degree, and under None a constant.
_Form = dict[Expr | None, Fraction]


def _combined(*parts: tuple[Fraction | int, _Form]) -> _Form:
    """Return the weighted sum of linear forms."""
    found: _Form = {}
    for weight, form in parts:
        for key, coefficient in form.items():
            found[key] = found.get(key, Fraction(0)) + weight * coefficient
    return {key: coefficient for key, coefficient in found.items() if coefficient}


class _Equations:
    """Linear equations between degrees, kept solved by Gaussian elimination."""

    def __init__(self, solved: Mapping[Expr, _Form] | None = None) -> None:
        self.solved = dict(solved or {})

    def reduced(self, form: _Form) -> _Form:
        """Return `form` with every solved unknown substituted out."""
        while known := [key for key in form if key in self.solved]:
            rest = {key: c for key, c in form.items() if key not in known}
            form = _combined((1, rest), *((form[k], self.solved[k]) for k in known if k))
        return form

    def equate(self, left: _Form, right: _Form) -> bool:
        """Add an equation. Returns False, and adds nothing, if it contradicts the others."""
        form = self.reduced(_combined((1, left), (-1, right)))
        unknown = next((key for key in form if key is not None), None)
        if unknown is not None:
            self.solved[unknown] = _combined((-1 / form.pop(unknown), form))
        return unknown is not None or not form


class Units:
    """Infers degrees from `amounts`, which are expressions known to have degree 1.

    `counts` are the names of numbers of people, and `values` the parameters. `population` is the
    total at the start; a divisor equal to it is taken to be a number of people.
    """

    def __init__(
        self,
        counts: Collection[str],
        amounts: Iterable[Expr],
        values: Mapping[str, float],
        population: float,
    ) -> None:
        self._counts, self._equations = frozenset(counts), _Equations()
        self._declared: dict[Expr, int] = {}
        self._ambiguous: set[Expr] = set()  # names and numbers that are used in different units
        self._forms: dict[Expr, _Form | None] = {}
        amounts = list(amounts)
        self._numbers = {node for node in walk(*amounts) if node.op == "num"} - {ONE}
        self._is_strict, self._values, self._population = False, values, population
        for tree in amounts:
            for term in tree.args if tree.op == "+" else [tree]:
                self._equate([self._form(term), {None: Fraction(1)}], term)
        self._recognise_totals(amounts)
        self._is_strict = True

    def _recognise_totals(self, trees: Iterable[Expr]) -> None:
        for divisor in _divisors(*trees):
            is_named = divisor.id or not self._is_strict
            if is_named and math.isclose(
                self._values.get(divisor.id, divisor.value), self._population
            ):
                self._equations.equate(self._form(divisor) or {}, {None: Fraction(1)})

    def _may_be_population(self, node: Expr) -> bool:
        """In I/1000 or 0.001*I, the 1000 may be the population, or a change of unit."""
        numbers = [arg for arg in node.args[node.op == "/" :] if not arg.names]
        sizes = (constant(arg if node.op == "/" else ONE / arg, {}) for arg in numbers)
        return node.op in ("*", "/") and any(
            math.isclose(size, self._population) or (node.op == "/" and size >= 100)
            for size in sizes
        )

    def declare(self, tree: Expr, degree: int) -> None:
        """Set the degree of an expression, as the user has declared it."""
        self._declared[tree] = degree

    def degree(self, tree: Expr) -> int | None:
        """Return the degree of an expression, or None if the model does not determine it."""
        settled = self._equations
        self._equations, self._forms = _Equations(settled.solved), {}
        is_unclear = any(map(self._may_be_population, walk(tree)))
        try:
            form = self._form(tree) or {}
            self._recognise_totals([tree])
            form = self._equations.reduced(form)
        except _MixedUnits:
            return None
        finally:
            self._equations = settled
        degree = form.pop(None, Fraction(0))
        return None if form or (is_unclear and degree) or degree.denominator != 1 else int(degree)

    def _equate(self, forms: list[_Form | None], node: Expr) -> _Form | None:
        """Equate the degrees in `forms`, and return that degree. None matches any."""
        known = [form for form in forms if form is not None]
        for form in known[1:]:
            if not self._equations.equate(known[0], form):
                if self._is_strict:
                    raise _MixedUnits
                leaves = [leaf for leaf in walk(node) if not leaf.args]
                numbers = [leaf for leaf in leaves if leaf in self._numbers]
                self._ambiguous.update(numbers or leaves)
        return known[0] if known else None

    def _form(self, node: Expr) -> _Form | None:
        """Return a node's degree as a linear form, or None if any degree fits, as for zero."""
        if node not in self._forms:
            self._forms[node] = self._derived(node)
        return self._forms[node]

    def _summand(self, node: Expr) -> _Form | None:
        """Return a term's degree. In a rate, a bare number takes the degree of the other terms."""
        if node.names or node is ZERO:
            return self._form(node)
        return {} if self._is_strict else None

    def _derived(self, node: Expr) -> _Form | None:
        op, args = node.op, node.args
        if node in self._declared or node.id in self._counts:
            return _combined((self._declared.get(node, 1), {None: Fraction(1)}))
        if not args:
            if self._is_strict and node in self._ambiguous:
                return {-node: Fraction(1)}  # an unknown that no equation mentions
            is_pure = node is name("t") or (op == "num" and node not in self._numbers)
            return None if node is ZERO else {} if is_pure else {node: Fraction(1)}
        if op in ("neg", "abs", *ROUNDINGS):
            return self._form(args[0])
        if op in ("+", "min", "max", "if"):
            if op == "if":
                self._form(args[0])
            return self._equate([self._summand(arg) for arg in args[op == "if" :]], node)
        if op in COMPARISONS:
            self._equate([self._summand(arg) for arg in args], node)
            return {}
        forms = [self._form(arg) or {} for arg in args]
        if op in ("*", "/"):
            return _combined(*((-1 if op == "/" and k else 1, f) for k, f in enumerate(forms)))
        if op == "sqrt" or (op == "^" and args[1].op == "num"):
            return _combined((Fraction(0.5 if op == "sqrt" else args[1].value), forms[0]))
        if op not in LOGICAL:  # exp, log and the like take pure numbers
            self._equate([{}, *(self._summand(arg) for arg in args if arg.names)], node)
        return {}


def _divisors(*trees: Expr) -> list[Expr]:
    """Return the names and numbers that are the whole denominator of a quotient."""
    return [n.args[1] for n in walk(*trees) if n.op == "/" and not n.args[1].args]


class _MixedUnits(Exception):
    """An expression adds or compares quantities of different degrees."""
