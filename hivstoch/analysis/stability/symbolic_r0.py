"""R0 as a formula, for models small enough that one can be read.

Nothing is expanded or simplified. Matrices are inverted with a symbol for each entry, and the
sizes of everything are limited beforehand, so the work is small whatever the model.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import sympy

from hivstoch.analysis.stability.linearisation import linearise
from hivstoch.analysis.stability.next_generation import NextGeneration, next_generation
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant, derivative
from hivstoch.expressions.parser import parse
from hivstoch.expressions.tree import LOGICAL, Expr, call, num, walk
from hivstoch.model.system import System

_MOST_COMPARTMENTS = 6
_MOST_ENTRIES = 14  # that are not zero, in a matrix to invert
_MOST_NODES = 300  # of one rate
_LONGEST = 600  # characters


class _Unreadable(Exception):
    """There is no formula worth showing."""


def formula(system: System, generation: NextGeneration) -> str | None:
    """Return R0 as text in a scenario's syntax, or None if none reproduces the numerical R0.

    It names an uninfected compartment whose disease-free level has no simple formula.
    """
    if linearise(system).is_large and len(generation.core) > _MOST_COMPARTMENTS:
        return None
    # A zero, or two equal values, can hide terms that belong in the formula.
    factors = np.random.default_rng(0).uniform(0.9, 1, len(system.parameters)).tolist()
    pairs = zip(system.parameters.items(), factors, strict=True)
    typical = replace(system, parameters={k: (v or 1e-3) * factor for (k, v), factor in pairs})
    try:
        general = _checked(system, generation, next_generation(typical))
    except InputError:
        general = None
    return general or _checked(system, generation, generation)


def _checked(system: System, actual: NextGeneration, generation: NextGeneration) -> str | None:
    """The formula that the structure of `generation` gives, if it has the `actual` value."""
    if not 0 < len(generation.core) <= _MOST_COMPARTMENTS:
        return None
    values = {**system.parameters, **actual.free.state}
    try:
        levels = dict.fromkeys(system.infected, sympy.Integer(0)) | _levels(generation)
        text = _text(_spectral_radius(system, generation, levels))
        value = constant(parse(text, values), values)
    except (_Unreadable, InputError):
        return None
    return text if math.isclose(value, actual.r0, rel_tol=1e-9) else None


def _levels(generation: NextGeneration) -> dict[str, Any]:
    """The disease-free levels that follow from the parameters alone, and those that are zero."""
    ode, state = generation.free.ode, generation.free.state
    field, size = ode.field, len(ode.field.keys)
    empty = {key: sympy.Integer(0) for key in field.keys}
    if not (field.is_affine and 0 < size <= 3 and ode.directions.shape[1] == size):
        return {key: level for key, level in empty.items() if not state[key]}
    inflow, loss = sympy.zeros(size, 1), sympy.zeros(size, size)
    for event in field.events:
        change = sympy.Matrix([event.change.get(key, 0) for key in field.keys])
        inflow += change * _symbolic(event.rate, empty)
        derivatives = [_symbolic(derivative(event.rate, key), empty) for key in field.keys]
        loss -= change * sympy.Matrix([derivatives])
    return dict(zip(field.keys, _inverse(loss) * inflow, strict=True))


def _spectral_radius(system: System, generation: NextGeneration, levels: Mapping[str, Any]) -> Any:
    """Return the spectral radius of the next-generation matrix, if of rank one or 2 by 2."""
    linear, core = linearise(system), generation.core.tolist()
    new, transfers = sympy.zeros(len(core), len(core)), sympy.zeros(len(core), len(core))
    steps, new_cases = linear.stoichiometry[core].toarray(), linear.new_cases[core].toarray()
    for position, channel in enumerate(linear.channels):
        if linear.actors[position] in core:
            column = core.index(linear.actors[position])
            rate = _symbolic(derivative(channel.event.rate, channel.actor), levels)
            for row, step in enumerate(steps[:, position].astype(int).tolist()):
                cases = sympy.Rational(new_cases[row, position])
                if cases:
                    new[row, column] += cases * rate
                if step != cases:
                    transfers[row, column] -= (step - cases) * rate
    entries = [row for row in range(len(core)) if any(entry != 0 for entry in new[row, :])]
    matrix = new[entries, :] * _inverse(transfers)[:, entries]
    numbers = generation.new_infections[np.ix_(core, core)]
    if np.linalg.matrix_rank(numbers) == 1:
        return matrix.trace()
    if len(entries) != 2:
        raise _Unreadable
    (a, b), (c, d) = matrix.tolist()
    if b * c == 0:
        return sympy.Function("max")(a, d)
    return sympy.sqrt(b * c) if a == d == 0 else (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def _inverse(matrix: Any) -> Any:
    """Invert a matrix that has outflows on its diagonal and negated transfers elsewhere."""
    plain, meanings = sympy.zeros(*matrix.shape), {}
    for (row, column), entry in matrix.todok().items():
        symbol, sign = sympy.Dummy(), 1 if row == column else -1
        plain[row, column], meanings[symbol] = sign * symbol, sign * entry
    if len(meanings) > _MOST_ENTRIES:
        raise _Unreadable
    determinant = sympy.factor(plain.det(method="laplace"))
    adjugate = plain.adjugate(method="laplace")
    return adjugate.applyfunc(lambda entry: sympy.factor(entry) / determinant).xreplace(meanings)


def _symbolic(tree: Expr, levels: Mapping[str, Any]) -> Any:
    """Convert `tree` to sympy, putting `levels` in place of the compartments they name."""
    if tree.size > _MOST_NODES or tree.op in LOGICAL:
        raise _Unreadable
    if tree.op == "name":
        return levels.get(tree.id, sympy.Symbol(tree.id))
    if tree.op == "num":
        return _number(tree.value)
    args = [_symbolic(arg, levels) for arg in tree.args]
    if tree.op in ("+", "*"):
        return (sympy.Add if tree.op == "+" else sympy.Mul)(*args)
    if tree.op in ("neg", "/"):
        return -args[0] if tree.op == "neg" else args[0] / args[1]
    if tree.op == "^":
        # A power of a power, or a high one, could be a number with millions of digits.
        is_nested = any(node.op == "^" for node in walk(*tree.args))
        if is_nested or (args[1].is_number and not (args[1].is_finite and abs(args[1]) <= 100)):
            raise _Unreadable
        return args[0] ** args[1]
    if all(arg.is_Number and arg.is_finite for arg in args):
        return _number(constant(call(tree.op, *(num(float(arg)) for arg in args)), {}))
    return sympy.Function(tree.op)(*args)


def _number(value: float) -> Any:
    is_whole = value.is_integer() and abs(value) < 1e15
    return sympy.Integer(int(value)) if is_whole else sympy.Float(value)


def _text(expression: Any) -> str:
    if list(islice(sympy.preorder_traversal(expression), _LONGEST, _LONGEST + 1)):
        raise _Unreadable
    text = sympy.sstr(expression, full_prec=False).replace("**", "^")
    if len(text) > _LONGEST:
        raise _Unreadable
    return str(text)
