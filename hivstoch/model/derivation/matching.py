"""Reads one family of terms, those with the same shape, as flows of people.

A gain in one equation that is part of a loss in another is a move. What is left of the losses is
exits, and of the gains, arrivals. No step changes what the flows add up to in any equation.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from hivstoch.expressions.tree import ZERO, call, name
from hivstoch.model.derivation.algebra import Algebra
from hivstoch.model.derivation.doubts import Doubt
from hivstoch.model.derivation.flows import Entry, Flow
from hivstoch.model.derivation.terms import (
    ROUNDING,
    Term,
    as_sum,
    collect,
    has_both_signs,
    is_share_of,
)
from hivstoch.model.elements import Side

_MOST_SHARES = 8  # the subsets of this many gains are searched for one that a loss accounts for


class Family:
    """`unread` are the compartments that no rate reads."""

    def __init__(self, algebra: Algebra, entries: Sequence[Entry], unread: Collection[str]) -> None:
        self.algebra, self.unread, self.flows = algebra, unread, list[Flow]()
        self.shape = algebra.shape(entries[0].term)
        self.entries = self._netted(entries)
        gains = (entry for entry in self.entries if entry.term.number > 0)
        self.gains = sorted(gains, key=lambda entry: entry.compartment in unread)
        self.losses: dict[str, list[Entry]] = defaultdict(list)  # whole, so far
        self.taken: dict[str, list[Term]] = defaultdict(list)  # what moves take from their sum
        for entry in self.entries:
            if entry.term.number < 0:
                self.losses[entry.compartment].append(replace(entry, term=-entry.term))
        for side in self._reactants():
            self._match_equal_terms(side)
            self._match_parts(side)
        self._match_the_rest()
        self._book_what_is_left()
        self._restore_balance()

    def _coefficient(self, entry: Entry) -> Term:
        return self.algebra.coefficient(entry.term)

    def _power(self, key: str) -> int:
        return self.shape.powers.get(name(key), 0)

    def _netted(self, entries: Sequence[Entry]) -> list[Entry]:
        """The entries, with each term that only reduces another in its equation joined to it."""
        equations = defaultdict(list)
        for entry in entries:
            equations[entry.compartment].append(entry)
        found = []
        for key, own in equations.items():
            if not has_both_signs(entry.term for entry in own):
                found += own
            elif not self.algebra.stops_when_empty(own[0].term, key):
                found += self._joined(own)  # no one can leave at such a rate
            elif self.shape.powers == {name(key): 1}:
                found += self._without_replacements(own)
            else:
                found += self._with_reductions(own)
        return found

    def _joined(self, entries: list[Entry]) -> list[Entry]:
        parts = collect(self._coefficient(entry) for entry in entries)
        opened = self.algebra.polynomial(parts, tied=not self.algebra.is_loose(parts))
        parts = opened if len(opened) < len(parts) else parts  # a - p*a - (1 - p)*a is nothing
        parts = [self.algebra.bracket(parts)] if has_both_signs(parts) else parts
        shape = self.algebra.shape(entries[0].term)
        is_birth = any(entry.is_birth for entry in entries)
        return [replace(entries[0], term=part * shape, is_birth=is_birth) for part in parts]

    def _without_replacements(self, entries: list[Entry]) -> list[Entry]:
        """In mu*N - mu*S, where N holds S, each death in S is replaced at once."""
        left = list(entries)
        for birth in (entry for entry in entries if entry.is_birth and entry.term.number > 0):
            equal = (e for e in left if e.term.number < 0 and e.term.equals(birth.term))
            if death := next(equal, None):
                left = [entry for entry in left if entry not in (birth, death)]
                self.flows.append(Flow((), (), birth.term, Doubt.REPLACEMENT))
        return left

    def _with_reductions(self, entries: list[Entry]) -> list[Entry]:
        """beta*S*I - eps*beta*S*I is one flow at a reduced rate."""
        left = list(entries)
        for whole in sorted(entries, key=lambda entry: len(entry.term.powers)):
            multiples = [
                e for e in left if is_share_of(self._coefficient(e), self._coefficient(whole))
            ]
            group = [whole, *multiples]
            parts = [self._coefficient(e).sized(e.term.number / whole.term.number) for e in group]
            if whole in left and has_both_signs(parts) and self.algebra.never_negative(parts):
                left = [entry for entry in left if entry not in group] + self._joined(group)
        return left

    def _reactants(self) -> list[Side]:
        """Those who may go in one event: first all who lose by meeting, then each by itself."""
        meeting = tuple((key, 1) for key in self.losses if self._power(key) > 0)
        if len(meeting) == 1 and self._power(key := meeting[0][0]) > 1:
            doubled = [entry.term.sized(2 * entry.term.number) for entry in self.gains]
            is_pairing = not self._left(key, doubled)
            meeting = ((key, 2),) * is_pairing
        singly = sorted(self.losses, key=lambda key: self._power(key) <= 0)
        is_joint = sum(count for _, count in meeting) > 1
        return [meeting] * is_joint + [((key, 1),) for key in singly]

    def _left(self, key: str, more: Iterable[Term] = ()) -> list[Term]:
        """What a compartment's losses come to, less what moves take and less `more`."""
        taken = (-term for term in (*self.taken[key], *more))
        return self.algebra.polynomial([*(entry.term for entry in self.losses[key]), *taken])

    def _book(self, side: Side, gain: Entry, doubt: Doubt | None = None, count: int = 1) -> None:
        self.gains.remove(gain)
        if sum(n for _, n in side) > 1 or count > 1:
            doubt = Doubt.JOINT
        elif gain.is_birth:
            doubt = Doubt.REPLACEMENT
        elif self.shape.powers and not self.algebra.stops_when_empty(gain.term, side[0][0]):
            doubt = Doubt.UNRELATED
        term = gain.term.sized(gain.term.number / count)
        self.flows.append(Flow(side, ((gain.compartment, count),), term, doubt or gain.doubt))

    def _take_whole(self, side: Side, term: Term) -> bool:
        """Remove from each of `side` a loss that equals its part in `term`, if each has one."""
        wanted = self.algebra.coefficient(term)
        found = [
            next((e for e in self.losses[k] if self._coefficient(e).equals(wanted * Term(n))), None)
            for k, n in side
        ]
        if None in found or any(self.taken[key] for key, _ in side):
            return False
        for (key, _), entry in zip(side, found, strict=True):
            self.losses[key].remove(entry)  # type: ignore[arg-type]
        return True

    def _match_equal_terms(self, side: Side) -> None:
        """A gain that equals a loss is that loss, unless other gains may be shares of it."""
        for gain in list(self.gains):
            whole = self._coefficient(gain)
            is_shared = any(is_share_of(self._coefficient(e), whole) for e in self.gains)
            is_move = gain.compartment not in dict(side) and not is_shared
            if is_move and self._take_whole(side, gain.term):
                self._book(side, gain)

    def _match_parts(self, side: Side) -> None:
        """The most gains that the losses are sure to cover, such as p*f and (1 - p)*f of f."""
        if not all(self.losses[key] for key, _ in side):
            return
        gains = [gain for gain in self.gains if self._may_be_part(gain)]
        few = gains[:_MOST_SHARES]
        subsets = [some for size in range(len(few), 0, -1) for some in combinations(few, size)]
        subsets.sort(key=lambda some: -sum(e.compartment not in self.unread for e in some))
        tried = [*([tuple(gains)] if gains != few else []), *subsets]
        chosen = next((some for some in tried if self._is_covered(side, some)), ())
        self._take(side, chosen)
        for gain in gains[_MOST_SHARES:]:
            if gain in self.gains and self._is_covered(side, [gain]):
                self._take(side, [gain])

    def _may_be_part(self, gain: Entry) -> bool:
        """Plain numbers that differ have nothing in common if they are births, or constants."""
        return bool(self._coefficient(gain).powers or (self.shape.powers and not gain.is_birth))

    def _take(self, side: Side, gains: Sequence[Entry], doubt: Doubt | None = None) -> None:
        for key, count in side:
            self.taken[key] += [gain.term * Term(count) for gain in gains]
        for gain in gains:
            like = self._coefficient(gain).key  # only numbers tell the gain from such a loss
            is_part = any(term.key == like for term in self._left(side[0][0]))
            self._book(side, gain, Doubt.SHARE if is_part else doubt)

    def _is_covered(self, side: Side, gains: Sequence[Entry]) -> bool:
        """Whether the losses hold `gains` whatever the values. Some may return to their source,
        but only as shares of a flow of which all the rest moves on."""
        staying = [gain for gain in gains if gain.compartment in dict(side)]
        if len(staying) == len(gains) or any(not self._coefficient(e).powers for e in staying):
            return False
        for key, count in side:
            left = self._left(key, (gain.term * Term(count) for gain in gains))
            before = {term.key: term.number for term in self._left(key)}
            if any(t.number < min(before.get(t.key, 0), 0) * (1 + ROUNDING) for t in left):
                return False
            moving = (gain.term * Term(count) for gain in gains if gain not in staying)
            parts = {term.key for term in self.algebra.polynomial(e.term for e in staying)}
            is_reduction = not parts & before.keys() and parts <= {
                t.key for t in self._left(key, moving)
            }
            if not _is_reduced(left) or not is_reduction:
                return False
        return True

    def _match_the_rest(self) -> None:
        """A gain may yet be a share of a loss, or one more product of a move that was found."""
        for gain in list(self.gains):
            counts = gain.compartment in self.unread and self._add_product(gain)
            if not (counts or self._match_share(gain) or self._add_product(gain)):
                half = gain.term.sized(gain.term.number / 2)
                sides = (side for side in self._reactants() if gain.compartment not in dict(side))
                is_possible = self._may_be_part(gain)
                if side := next(
                    (s for s in sides if is_possible and self._take_whole(s, half)), None
                ):
                    self._book(side, gain, count=2)

    def _match_share(self, gain: Entry) -> bool:
        """p*f is taken to be a share of f while p is at most 1. The first such f is taken."""
        sources = [key for key in self.losses if key != gain.compartment]
        for key in sources if self.shape.powers else ():
            left = self._left(key, [gain.term])
            cuts = [term for term in left if term.number < 0]
            related = cuts + [t for t in left if any(is_share_of(cut, t) for cut in cuts)]
            if (
                _is_reduced(left)
                and self._may_be_part(gain)
                and self.algebra.never_negative(related)
            ):
                self._take(((key, 1),), [gain], Doubt.SHARE)
                return True
        return False

    def _add_product(self, gain: Entry) -> bool:
        """A gain that equals some moves from one place is one more thing that they produce."""
        moves = [
            k
            for k, flow in enumerate(self.flows)
            if flow.reactants and gain.compartment not in dict(flow.reactants + flow.products)
        ][:_MOST_SHARES]
        subsets = (some for n in range(1, len(moves) + 1) for some in combinations(moves, n))
        for some in subsets if gain.term.powers and not gain.is_birth else ():
            if not self.algebra.polynomial([-gain.term, *(self.flows[k].term for k in some)]):
                doubt = Doubt.COUNT if gain.compartment in self.unread else Doubt.JOINT
                for k in some:
                    products = (*self.flows[k].products, (gain.compartment, 1))
                    self.flows[k] = replace(self.flows[k], products=products, doubt=doubt)
                self.gains.remove(gain)
                return True
        return False

    def _book_what_is_left(self) -> None:
        for key, losses in self.losses.items():
            touched = self._touched(key)
            rest = [entry for entry in losses if entry not in touched]
            rest += [Entry(key, term) for term in self._remainder(key, touched)]
            for entry in rest:
                reactants, products = (((key, 1),), ())[:: 1 if entry.term.number > 0 else -1]
                self.flows.append(Flow(reactants, products, abs(entry.term), entry.doubt))
        exits = {
            flow.reactants[0][0]: flow
            for flow in self.flows
            if flow.reactants and not flow.products
        }
        for gain in self.gains:
            doubt, own = gain.doubt, exits.get(gain.compartment)
            if self.shape.powers and exits.keys() - {gain.compartment} and not gain.is_birth:
                doubt = Doubt.ARRIVAL
            elif own and any(
                is_share_of(self._coefficient(gain), self._coefficient(e))
                for e in self.losses[gain.compartment]
            ):
                doubt = Doubt.GAIN_AND_LOSS
            self.flows.append(Flow((), ((gain.compartment, 1),), gain.term, doubt, gain))

    def _touched(self, key: str) -> list[Entry]:
        """The losses that moves have taken from. -p*f and -(1 - p)*f go together."""
        found: list[Entry] = []
        reached = self.algebra.polynomial(self.taken[key])
        while reached:
            parts = {
                e: self.algebra.polynomial([e.term]) for e in self.losses[key] if e not in found
            }
            near = [
                entry
                for entry, own in parts.items()
                if any(a.key == b.key or is_share_of(a, b) for a in reached for b in own)
            ]
            found += near
            reached = [part for entry in near for part in parts[entry]]
        return found

    def _remainder(self, key: str, losses: list[Entry]) -> list[Term]:
        """Losses less moves. With k = "a + b", k - a is written b unless k has been cut loose."""
        terms = [*(entry.term for entry in losses), *(-term for term in self.taken[key])]
        parts = self.algebra.polynomial(terms, tied=False)
        if any(part.number < 0 for part in parts) and not self.algebra.is_loose(terms):
            parts = self.algebra.polynomial(terms)
        parts = [self.algebra.bracket(parts)] if has_both_signs(parts) else parts
        return [part * self.algebra.shape(terms[0]) for part in parts]

    def _restore_balance(self) -> None:
        """If the family adds up to zero but exits and arrivals are left, terms of different flows
        have coincided. Each loss is then shared among the gains, in proportion."""
        uneven = [f for f in self.flows if _people(f.reactants) != _people(f.products)]
        if (
            not uneven
            or not self.shape.powers
            or self.algebra.polynomial(e.term for e in self.entries)
        ):
            return
        sides: tuple[dict[str, list[Term]], ...] = (defaultdict(list), defaultdict(list))
        for flow in uneven:
            for found, side in zip(sides, (flow.reactants, flow.products), strict=True):
                for key, count in side:
                    found[key].append(self.algebra.coefficient(flow.term) * Term(count))
        if len(sides[0].keys() | sides[1].keys()) < 2:
            return
        self.flows = [flow for flow in self.flows if flow not in uneven]
        whole = as_sum(term for terms in sides[1].values() for term in terms)
        for source, losses in sides[0].items():
            for target, gains in sides[1].items():
                share = as_sum(losses) * as_sum(gains) / whole
                term = self.shape * Term(1.0, {call("if", call(">", whole, ZERO), share, ZERO): 1})
                self.flows.append(Flow(((source, 1),), ((target, 1),), term, Doubt.PROPORTION))


def _people(side: Side) -> int:
    return sum(count for _, count in side)


def _is_reduced(terms: list[Term]) -> bool:
    """Whether each negative term only reduces a positive one, as in a - p*a, or 1 - p."""
    positive = [term for term in terms if term.number > 0]
    return all(any(is_share_of(t, whole) for whole in positive) for t in terms if t.number < 0)
