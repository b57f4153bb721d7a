"""Sees to it that people whom the equations conserve are conserved by the events too."""

from collections import defaultdict

import numpy as np

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import ZERO, Expr, call, substitute, total
from hivstoch.model.derivation.monomials import Key, Term, as_expr
from hivstoch.model.derivation.term_table import TermTable
from hivstoch.model.elements import Side

_Flow = tuple[tuple[Side, Side], Term]


def restore_balance(ledger: TermTable) -> None:
    """Terms of different flows can coincide and be paired wrongly, leaving arrivals and exits that
    cancel. Those become moves, with each loss shared among the gains in proportion."""
    groups: dict[Key, list[_Flow]] = defaultdict(list)
    for move, terms in ledger.flows.items():
        if sum(count for _, count in move[0]) != sum(count for _, count in move[1]):
            for term in terms:
                groups[ledger.algebra.people(term)].append((move, term))
    for people, flows in groups.items():
        shared = Term(1.0, {a: p for a, p in flows[0][1].powers.items() if (a, p) in people})
        losses, gains = (_coefficients(ledger, flows, side, shared) for side in (0, 1))
        if (
            people
            and losses
            and gains
            and len(losses | gains) > 1
            and _cancel(ledger, losses, gains)
        ):
            for move, term in flows:
                ledger.flows[move].remove(term)
            whole = total(gains.values())
            for source, loss in losses.items():
                for target, gain in gains.items():
                    part = call("if", call(">", whole, ZERO), loss * gain / whole, ZERO)
                    ledger.move(source, target, Term(1.0, {part: 1}) * shared)
            ledger.note(
                f"Read the remaining terms in {ledger.text(shared)} as moves from "
                f"{', '.join(losses)} to {', '.join(gains)}, in proportion",
                "another pairing",
            )


def _coefficients(
    ledger: TermTable, flows: list[_Flow], side: int, shared: Term
) -> dict[str, Expr]:
    parts = defaultdict(list)
    for move, term in flows:
        for key, count in move[side]:
            parts[key].append(as_expr(term / shared * Term(count), ledger.algebra.spelling))
    return {key: total(some) for key, some in parts.items()}


def _cancel(ledger: TermTable, losses: dict[str, Expr], gains: dict[str, Expr]) -> bool:
    """Whatever the values, as found by trying arbitrary ones."""
    sums = [substitute(total(side.values()), ledger.algebra.expansions) for side in (losses, gains)]
    random = np.random.default_rng(0)
    points = {key: random.uniform(0.1, 0.9, 4) for key in sorted(sums[0].names | sums[1].names)}
    lost, gained = (evaluate(tree, points) for tree in sums)
    return bool(np.allclose(lost, gained, rtol=1e-11, atol=0))
