"""The totals that equations conserve from every start, which their events must conserve too."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from math import lcm

import numpy as np
from scipy.linalg import null_space, qr

from hivstoch.expressions.evaluate import evaluate_all
from hivstoch.expressions.tree import Expr, num, total
from hivstoch.model.derivation.algebra import Algebra
from hivstoch.model.derivation.doubts import Doubt
from hivstoch.model.derivation.flows import Entry, Flow
from hivstoch.model.derivation.identity import arbitrary
from hivstoch.model.derivation.terms import Key, Term

Weights = Mapping[str, int]
_FEW, _MOST_SEARCHED = 60, 1000  # compartments; the search takes time as the cube of their number


def conserved_totals(
    algebra: Algebra, entries: Sequence[Entry], unread: Collection[str]
) -> list[Weights]:
    """Totals of two or more compartments, with whole weights, whose derivative is always zero.

    A compartment that no rate reads can hold any multiple of a flow, so it counts only in totals
    of equal weights.
    """
    equations = dict(algebra.structure.equations)
    leaking = _leaking(algebra, entries) if len(equations) > _FEW else set()
    closed = {key: tree for key, tree in equations.items() if key not in leaking}
    read = {key: tree for key, tree in closed.items() if key not in unread}
    found = [dict.fromkeys(equations, 1), *_null_vectors(algebra, read)]
    if unread:
        found += [w for w in _null_vectors(algebra, closed) if set(w.values()) == {1}]
    return [
        weights
        for weights in found
        if len(weights) > 1
        and min(weights.values()) > 0
        and not algebra.fingerprint(total(num(n) * equations[key] for key, n in weights.items()))
    ]


def _leaking(algebra: Algebra, entries: Sequence[Entry]) -> set[str]:
    """The compartments that lose people at a plain parameter, such as a death rate, which no gain
    mentions. No conserved total includes them."""
    gains = {atom for entry in entries if entry.term.number > 0 for atom in entry.term.powers}
    atoms = {atom for entry in entries for atom in entry.term.powers}
    structure = algebra.structure
    named = (*structure.definitions, *structure.formulas)
    others = [*gains, *(atom for atom in atoms if atom.args), *(tree for _, tree in named)]
    mentioned = algebra.compartments.union(dict(named), *{tree.names for tree in others})
    return {
        e.compartment for e in entries if any(a.id and a.id not in mentioned for a in e.term.powers)
    }


def _null_vectors(algebra: Algebra, equations: Mapping[str, Expr]) -> Iterator[Weights]:
    """A sparse basis, rounded to whole numbers, of the weights under which the equations add up to
    zero at many random points."""
    if not 2 <= len(equations) <= _MOST_SEARCHED:
        return
    trees = [algebra.inlined(tree) for tree in equations.values()]
    names, size = set().union(*(tree.names for tree in trees)), len(trees) + 8
    point = {key: np.random.default_rng(arbitrary(key)).uniform(0.1, 0.9, size) for key in names}
    rows = [row + np.zeros(size) for row in evaluate_all(trees, point)]
    samples = np.nan_to_num(rows, posinf=0, neginf=0)
    scales = np.abs(samples).max(axis=1, keepdims=True)
    scales[scales < 1e-100] = 1
    basis = null_space((samples / scales).T, rcond=1e-10) / scales
    if not basis.size:
        return
    pivots = qr(basis.T, pivoting=True, mode="r")[1][: basis.shape[1]]
    for row in np.linalg.lstsq(basis[pivots].T, basis.T)[0]:
        ratios = {k: Fraction(w).limit_denominator(12) for k, w in zip(equations, row, strict=True)}
        unit = lcm(*(ratio.denominator for ratio in ratios.values()))
        yield {key: int(ratio * unit) for key, ratio in ratios.items() if ratio}


def breaks(flow: Flow, weights: Weights) -> bool:
    before, after = (
        sum(weights.get(key, 0) * count for key, count in side)
        for side in (flow.reactants, flow.products)
    )
    return before != after


def as_single_events(algebra: Algebra, entries: list[Entry]) -> Iterator[Flow]:
    """A family with each like term, across all equations, as one event in whole numbers."""
    changes: dict[Key, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    terms: dict[Key, Term] = {}
    for entry in entries:
        key = algebra.coefficient(entry.term).key
        changes[key][entry.compartment] += entry.term.number
        terms.setdefault(key, entry.term)
    for key, change in changes.items():
        unit = min((abs(step) for step in change.values() if step), default=0)
        ratios = {
            k: Fraction(step / unit).limit_denominator(12) for k, step in change.items() if step
        }
        parts = lcm(*(ratio.denominator for ratio in ratios.values()))
        reactants, products = (
            tuple((k, int(abs(ratio) * parts)) for k, ratio in ratios.items() if ratio * sign > 0)
            for sign in (-1, 1)
        )
        if unit:
            yield Flow(reactants, products, terms[key].sized(unit / parts), Doubt.JOINT)
