"""Infers the movements of people from an action that sets counts.

A `set` gives only the new counts. Waits and the table of people also need to know who stayed and
who moved, so that is read from the expressions: a term that one compartment loses and another
gains, as in `{ R = "R + Q", Q = 0 }`, is people moving between the two.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import ONE, ZERO, Expr, call, factors, name, num, product, total
from hivstoch.model.actions import Action

_Terms = dict[Expr, float]  # the coefficient of each term


@dataclass(frozen=True)
class Transfers:
    """The movements that an action's `set` implies.

    `flows` gives the number of people for each (source, target), negative if they go the other way.
    `rest` is each compartment's change that no flow accounts for.
    """

    flows: Mapping[tuple[str, str], Expr]
    rest: Mapping[str, Expr]
    unclear: tuple[str, ...]  # compartments for which the expressions do not show who stays

    def leaving(self, key: str) -> Expr:
        """Return an expression for the number of people who leave the compartment `key`."""
        outward = [flow for (source, _), flow in self.flows.items() if source == key]
        outward += [-flow for (_, target), flow in self.flows.items() if target == key]
        return total(call("max", ZERO, flow) for flow in (*outward, -self.rest[key]))


def read_transfers(action: Action, compartments: Collection[str]) -> Transfers:
    """Return the movements of people that an action's `set` implies."""
    changes = {k: _terms(tree - name(k)) for k, tree in action.set.items() if k in compartments}
    flows: dict[tuple[str, str], Expr] = defaultdict(lambda: ZERO)
    for source, target, amount in _matched(changes):
        flows[source, target] += amount
    for source, target in list(flows):
        # Net opposite flows: in { I = 10, S = "S + I - 10" }, 10 stay in I and none come from S.
        if (target, source) in flows and source not in flows[source, target].names:
            flows[target, source] -= flows.pop((source, target))
    rest = {key: total(num(c) * term for term, c in some.items()) for key, some in changes.items()}
    unclear = []
    for key, terms in changes.items():
        # Its own people fall in number while others come: the net change does not say who stays.
        is_mixed = key in rest[key].names and any(
            c > 0 and key not in t.names for t, c in terms.items()
        )
        is_read = any(key in tree.names for other, tree in rest.items() if other != key)
        reads = key in rest[key].names and not rest[key].names.isdisjoint(changes.keys() - {key})
        if reads or (is_mixed and (is_read or key in action.set[key].names)):
            unclear.append(key)
    return Transfers(dict(flows), rest, tuple(unclear))


def _matched(changes: Mapping[str, _Terms]) -> Iterator[tuple[str, str, Expr]]:
    """Yield (source, target, amount) for each term both lost and gained, updating `changes`."""
    for term in {term: None for terms in changes.values() for term in terms}:
        sources = [key for key, terms in changes.items() if terms.get(term, 0) < 0]
        targets = [key for key, terms in changes.items() if terms.get(term, 0) > 0]
        lost = -sum(changes[key][term] for key in sources)
        gained = sum(changes[key][term] for key in targets)
        is_own = len(sources) == 1 and sources[0] in term.names and gained < lost
        if min(len(sources), len(targets)) != 1 or not (
            abs(gained - lost) < 1e-12 * lost or is_own
        ):
            continue
        for source in sources:
            for target in targets:
                size = min(-changes[source][term], changes[target][term])
                changes[source][term] += size
                changes[target][term] -= size
                yield source, target, num(size) * term
        for key in (*sources, *targets):
            if abs(changes[key][term]) < 1e-12 * lost:
                del changes[key][term]


def _terms(tree: Expr) -> _Terms:
    """Return the coefficient of each term of a sum, with its brackets multiplied out."""
    parts: list[tuple[Expr, float]]
    if not tree.names:
        parts = [(ONE, constant(tree, {}))]
    elif tree.op == "+":
        parts = [part for arg in tree.args for part in _terms(arg).items()]
    elif tree.op == "neg":
        parts = [(term, -c) for term, c in _terms(tree.args[0]).items()]
    else:
        above, below = ([f for f in side if not f.names] for side in factors(tree))
        top, bottom = (sorted((f for f in side if f.names), key=str) for side in factors(tree))
        size, term = constant(product(above) / product(below), {}), product(top) / product(bottom)
        inner = {term: 1.0}
        if term.op in ("+", "neg"):
            inner = _terms(term)
        elif bracket := next((f for f in top if f.op in ("+", "neg")), None):
            top.remove(bracket)
            rest = product(top) / product(bottom)
            inner = _terms(total(num(c) * part * rest for part, c in _terms(bracket).items()))
        parts = [(part, size * c) for part, c in inner.items()]
    collected: _Terms = defaultdict(float)
    for term, coefficient in parts:
        collected[term] += coefficient
    return {term: c for term, c in collected.items() if c}


def unclear_error(action: Action, keys: Collection[str], stake: str) -> InputError:
    """Return the error for a `set` that does not show who goes where, suggesting a `move`."""
    pairs = [(a, b) for b, tree in action.set.items() for a in action.set if a in tree.names]
    pairs = [(a, b) for a, b in pairs if a != b and (a in keys or b in keys)]
    source, target = pairs[0] if pairs else (next(iter(keys)), list(keys)[-1])
    move = f"{source} -> {target}" if source != target else f"{source} ->"
    return InputError(
        f"{action.label} sets {', '.join(keys)} without saying who goes where, which matters for "
        f'{stake}. Write each movement as an action of its own, such as: move = "{move}" with '
        "share = 1 (or count = 10)."
    )
