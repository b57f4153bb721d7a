"""Pairs what leaves one compartment with what enters another.

Each step takes terms out of the ledger and books them as flows. None changes the ODE.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import name, substitute
from hivstoch.model.derivation.monomials import Algebra, Key, Term, as_expr, collect, common_factor
from hivstoch.model.derivation.term_table import ROUNDING, Entry, TermTable
from hivstoch.model.elements import move_text

_MOST_SHARES = 10  # the subsets of this many are searched for one that adds up to the whole


def _share(part: Term, whole: Term) -> Term | None:
    """part/whole without its sign, if `part` has every factor of `whole`."""
    if any(part.powers.get(atom, 0) / power < 1 for atom, power in whole.powers.items()):
        return None
    return (part / whole).sized(abs(part.number / whole.number))


def _is_related(ledger: TermTable, whole: Entry, share: Term) -> bool:
    """p*a*X is a share of a*X, and p*0.5*X of 0.5*X. But b*X is no share of X or of 0.5*X."""
    has_parameter = whole.term.key != ledger.algebra.people(whole.term)
    return has_parameter or (share.number == 1 and whole.size != 1)


def net_reductions(ledger: TermTable) -> None:
    """Within one equation, beta*S*I - eps*beta*S*I is one flow at a reduced rate."""
    algebra = ledger.algebra
    groups = defaultdict(list)
    for entry in ledger.open:
        people = algebra.people(entry.term)
        if {atom for atom, _ in people} != {name(entry.compartment)}:
            groups[entry.compartment, people].append(entry)
    for (compartment, _), entries in groups.items():
        for whole in entries[:100]:
            cuts, left = {}, 1.0
            for entry in entries:
                opposed = entry in ledger.open and entry.term.number * whole.term.number < 0
                share = _share(entry.term, whole.term) if opposed else None
                if not (share and share.powers and _is_related(ledger, whole, share)):
                    continue
                if 0 <= algebra.value(share) <= left:
                    cuts[entry] = -share
                    left -= algebra.value(share)
            if cuts and whole in ledger.open:
                reduced = algebra.bracket([Term(1.0), *cuts.values()]) * whole.term
                ledger.replace([whole, *cuts], compartment, [reduced])


def match_equal_terms(ledger: TermTable) -> None:
    """The same term, up to a number, with opposite signs in different equations."""
    groups: dict[Key, dict[tuple[str, bool], Entry]] = defaultdict(dict)
    for entry in list(ledger.open):
        side = (entry.compartment, entry.term.number > 0)
        first = groups[entry.term.key].setdefault(side, entry)
        if first is not entry:
            first.term = first.term.sized(first.term.number + entry.term.number)
            ledger.replace([entry])
    alike = ledger.by_people()
    for key, sides in groups.items():
        for (compartment, gains), entry in sides.items():
            loss = sides.get((compartment, False))
            if gains and loss and len(sides) == 2 and _is_replacement(entry, loss):
                ledger.replace([entry, loss])
                ledger.note(
                    f"Read the gain and loss of {ledger.text(entry.term)} in {compartment} as "
                    "cancelling, so that each exit is replaced at once",
                    "independent births and deaths",
                )
        entries = [entry for entry in sides.values() if entry in ledger.open]
        sources = [entry for entry in entries if entry.term.number < 0]
        targets = [entry for entry in entries if entry.term.number > 0]
        if not sources:
            continue
        # A loss that is shared out by fractions is not also one joint event.
        near = alike[ledger.algebra.people(sources[0].term)]
        is_shared = any(e.term.number > 0 and key < e.term.key and e in ledger.open for e in near)
        if is_shared or not _book_joint(ledger, sources, targets):
            _book_pairs(ledger, sources, targets)


def _is_replacement(gain: Entry, loss: Entry) -> bool:
    """mu*N - mu*S, where N holds S."""
    return gain.term.spread and not loss.term.spread and math.isclose(gain.size, loss.size)


def _book_joint(ledger: TermTable, sources: list[Entry], targets: list[Entry]) -> bool:
    """One event that takes or gives several at once, as in A + B -> C or S -> I + Cases."""
    entries = [*sources, *targets]
    unit = min(entries, key=lambda entry: entry.size).term
    counts = {entry: entry.size / abs(unit.number) for entry in entries}
    if len({entry.compartment for entry in entries}) < len(entries):
        return False
    if any(count not in (1, 2) for count in counts.values()):
        return False
    if any(unit.powers.get(name(entry.compartment), 0) < counts[entry] for entry in sources):
        return False
    reactants, products = (
        tuple((entry.compartment, int(counts[entry])) for entry in side)
        for side in (sources, targets)
    )
    taken, given = (sum(count for _, count in side) for side in (reactants, products))
    if (taken == 1 and given <= 1) or (len(sources) == 1 and given in (0, taken)):
        return False
    ledger.book(reactants, products, unit)
    ledger.replace(entries)
    ledger.note(
        f"Read {ledger.text(unit)} as the one event {move_text(reactants, products)}",
        "separate events",
    )
    return True


def _book_pairs(ledger: TermTable, sources: list[Entry], targets: list[Entry]) -> None:
    term = sources[0].term
    balanced = math.isclose(sum(e.size for e in sources), sum(e.size for e in targets))
    if not term.powers and not balanced:
        return  # unequal plain numbers have nothing in common
    sources.sort(key=lambda entry: name(entry.compartment) not in term.powers)
    moves = []
    for source in sources:
        whole = source.size * (1 + ROUNDING)
        for target in sorted(targets, key=lambda entry: not math.isclose(entry.size, source.size)):
            fits = balanced or target.size <= source.size + whole * ROUNDING
            if fits and source.size and target.size and target.compartment != source.compartment:
                amount = min(source.size, target.size)
                ledger.move(source.compartment, target.compartment, term.sized(amount))
                ledger.use(source, amount)
                ledger.use(target, amount)
                moves.append(f"{source.compartment} -> {target.compartment}")
    if moves and (not balanced or min(len(sources), len(targets)) > 1):
        what = ledger.text(term.sized(1)) if term.powers else "the constant"
        ledger.note(f"Read the terms in {what} as {', '.join(moves)}", "exits and arrivals")


def match_counted_splits(ledger: TermTable) -> None:
    """-f, split as p*f and (1 - p)*f, and also added to a running total that nothing reads."""
    totals = defaultdict(list)
    losses = Counter(entry.term.key for entry in ledger.open if entry.term.number < 0)
    for entry in ledger.open:
        if entry.term.number > 0 and entry.compartment in ledger.unread:
            totals[entry.term.key, entry.size].append(entry)
    for source, shares in _sources_and_shares(ledger) if totals else ():
        counted = [e for e in totals[source.term.key, source.size] if e in ledger.open]
        parts = {
            entry: share for entry, share in shares.items() if share.powers or share.number < 1
        }
        chosen = _whole_split(ledger, source, parts)[0] if counted and parts else []
        # If the equations balance without it, the total is a destination like any other.
        if losses[source.term.key] > 1 or {e.compartment for e in counted} & {
            e.compartment for e in chosen
        }:
            continue
        also = tuple(Counter(entry.compartment for entry in counted).items())
        for target in chosen:
            ledger.move(source.compartment, target.compartment, target.term, also)
        if chosen:
            ledger.replace([source, *chosen, *counted])
            ledger.note(
                f"Read {counted[0].compartment} as a running count of those who leave "
                f"{source.compartment}",
                "where they go",
            )


def match_shares(ledger: TermTable) -> None:
    """An outflow split by fractions: -f here, and p*f and (1 - p)*f elsewhere."""
    for choose in (_whole_split, _partial_split):
        for source, shares in _sources_and_shares(ledger):
            chosen, rest = choose(ledger, source, shares)
            for target in chosen:
                ledger.move(source.compartment, target.compartment, target.term)
            if chosen:
                ledger.replace([source, *chosen], source.compartment, rest)
            if chosen and chosen[0].term.spread and not source.term.spread:
                ledger.note(
                    "Read births that balance deaths as replacing each at once",
                    "independent births and deaths",
                )


def _sources_and_shares(ledger: TermTable) -> Iterator[tuple[Entry, dict[Entry, Term]]]:
    """Each open loss with the open gains that hold all its factors, those in dead ends last."""
    gains = defaultdict(list)
    for entry in sorted(ledger.open, key=lambda entry: entry.compartment in ledger.unread):
        for atom in entry.term.powers if entry.term.number > 0 else ():
            gains[atom].append(entry)
    sources = [entry for entry in ledger.open if entry.term.number < 0 and entry.term.powers]
    for source in sorted(sources, key=lambda entry: -len(entry.term.powers)):
        nearby = min((gains[atom] for atom in source.term.powers), key=len)
        shares = {e: s for e in nearby if e in ledger.open and (s := _share(e.term, source.term))}
        if shares:
            yield source, shares


_Split = tuple[list[Entry], list[Term]]


def _whole_split(ledger: TermTable, source: Entry, shares: Mapping[Entry, Term]) -> _Split:
    """Shares that add up to 1 whatever the values, found by trying arbitrary ones."""
    trees = {e: substitute(as_expr(s), ledger.algebra.expansions) for e, s in shares.items()}
    random = np.random.default_rng(0)
    names = sorted(set().union(*(tree.names for tree in trees.values())))
    points = {key: random.uniform(0.1, 0.9, 4) for key in names}
    sampled = {entry: evaluate(tree, points) for entry, tree in trees.items()}
    few = list(shares)[:_MOST_SHARES]
    subsets = (subset for size in range(1, len(few) + 1) for subset in combinations(few, size))
    for subset in (tuple(shares), *subsets):
        with np.errstate(invalid="ignore"):
            adds_up = np.all(np.abs(sum(sampled[entry] for entry in subset) - 1) < ROUNDING)
        if adds_up and any(entry.compartment != source.compartment for entry in subset):
            return list(subset), []
    return [], []


def _partial_split(ledger: TermTable, source: Entry, shares: Mapping[Entry, Term]) -> _Split:
    """Shares whose present values add up to 1 or less. The rest of the outflow is an exit."""
    algebra = ledger.algebra
    chosen, left = [], 1.0
    for entry, share in shares.items():
        related = _is_related(ledger, source, share)
        if not related or algebra.people(share) or entry.compartment == source.compartment:
            continue
        if 0 <= algebra.value(share) <= left + ROUNDING:
            chosen.append(entry)
            left -= algebra.value(share)
    if not chosen:
        return [], []
    moves = ", ".join(f"{source.compartment} -> {entry.compartment}" for entry in chosen)
    ledger.note(
        f"Read {', '.join(ledger.text(entry.term) for entry in chosen)} as a share of "
        f"{ledger.text(source.term)} ({moves}), with any remainder an exit",
        "an exit and an independent arrival",
    )
    return chosen, [algebra.bracket([Term(1.0), *(-shares[e] for e in chosen)]) * source.term]


def match_multiplied_out(ledger: TermTable) -> None:
    """A gain that is part of a loss once every bracket and derived parameter is written out."""
    algebra = ledger.algebra
    opened: dict[Entry, list[Term]] = {}

    def parts(entry: Entry) -> list[Term]:
        if entry not in opened:
            opened[entry] = collect(algebra.expand(as_expr(entry.term), fully=True))
        return opened[entry]

    holders = defaultdict(list)
    for entry in ledger.open:
        for part in parts(entry) if entry.term.number < 0 else ():
            holders[part.key].append(entry)
    for target in [entry for entry in ledger.open if entry.term.number > 0]:
        wanted = parts(target)
        near = dict.fromkeys(e for part in wanted for e in holders[part.key] if e in ledger.open)
        for source in dict.fromkeys(entry.compartment for entry in near):
            # Terms that share a part go together: -p*f and -(1 - p)*f make -f.
            touching = (p for entry in near if entry.compartment == source for p in parts(entry))
            linked = dict.fromkeys(entry for part in touching for entry in holders[part.key])
            group = [e for e in linked if e.compartment == source and e in ledger.open]
            held = {part.key: part for part in collect(p for e in group for p in parts(e))}
            covered = all(
                part.powers and part.key in held and 0 < -part.number / held[part.key].number <= 1
                for part in wanted
            )
            if source != target.compartment and covered:
                ledger.move(source, target.compartment, target.term)
                rest = _regrouped(algebra, collect([*held.values(), *wanted]))
                ledger.replace([target, *group], source, rest)
                for entry in list(ledger.open)[len(ledger.open) - len(rest) :]:
                    for part in parts(entry) if entry.term.number < 0 else ():
                        holders[part.key].append(entry)
                break


def _regrouped(algebra: Algebra, terms: list[Term]) -> list[Term]:
    """`terms`, with those in the same people under one bracket where their signs differ."""
    groups = defaultdict(list)
    for term in terms:
        groups[algebra.people(term)].append(term)
    result = []
    for like in groups.values():
        if len({term.number < 0 for term in like}) == 2:
            shared = common_factor(like)
            like = [algebra.bracket([term / shared for term in like]) * shared]
        result += like
    return result
