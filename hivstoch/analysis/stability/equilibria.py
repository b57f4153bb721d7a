"""Equilibria of an autonomous system, their local stability, and a bound on its population."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np

from hivstoch.analysis.stability.disease_free import origins
from hivstoch.analysis.stability.growth import growth_rate, in_shares, is_homogeneous
from hivstoch.analysis.stability.linearisation import new_infections
from hivstoch.analysis.stability.next_generation import NextGeneration
from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField, is_affine, tallies
from hivstoch.expressions.evaluate import constant, derivative
from hivstoch.expressions.tree import Expr, total
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem

_SEPARATE_SEEDS = 6  # with more points of entry than this, they are only seeded together
_MOST_FOUND = 12


def describe_disease_free(
    autonomous: AutonomousSystem, generation: NextGeneration
) -> dict[str, Any]:
    """Return the disease-free state with its eigenvalues and stability.

    The Jacobian is block triangular there: F - V for the infected, and a block for the uninfected.
    In a population that grows or shrinks, it is the Jacobian of the shares.
    """
    free, growth = generation.free, generation.new_infections - generation.transfers
    active = growth.any(axis=0)  # people who neither leave nor infect would only add a zero
    growth[np.diag_indices_from(growth)] -= free.growth or 0.0
    blocks = [growth[np.ix_(active, active)], free.ode.reduced_jacobian(free.point)]
    return _with_stability(autonomous.by_compartment(free.state), blocks, free.growth)


def describe_endemic(
    autonomous: AutonomousSystem, generation: NextGeneration, *, is_wide: bool
) -> list[dict[str, Any]]:
    """The equilibria with ongoing infection that a search finds, the most infected first.

    In a population that grows or shrinks at any size alike, they are equilibria of the shares.
    """
    system = autonomous.system
    idle = tallies(system.events, system.compartments)
    keys = [key for key in system.compartments if key not in idle]
    start = np.array([system.initial[key] for key in keys])
    ode = OdeSystem(VectorField(system.events, keys), system.parameters, start)
    by_shares = generation.free.growth is not None and is_homogeneous(ode)
    searched = in_shares(ode, system.parameters, start) if by_shares else ode
    fed = {key for event in system.events for key in event.change}
    untouched = {key: system.initial[key] for key in idle if key not in fed}
    return [
        _with_stability(
            autonomous.by_compartment(untouched | dict(zip(keys, point.tolist(), strict=True))),
            [searched.reduced_jacobian(point)],
            growth_rate(ode, point) if by_shares else None,
        )
        for point in _Search(system, generation, searched).run(is_wide)
    ]


def _with_stability(
    state: dict[str, float], blocks: list[np.ndarray], growth: float | None
) -> dict[str, Any]:
    """Return `state` with the eigenvalues of the Jacobian's diagonal `blocks`, and its stability.

    `stable` is None if the eigenvalues cannot decide.
    """
    point = {"state": state, "population_growth": growth}
    if not all(np.isfinite(block).all() for block in blocks):
        return point | {"stable": None, "eigenvalues": [], "leading_eigenvalue": None}
    values = np.concatenate([_eigenvalues(block) for block in blocks])
    pairs = sorted(([float(z.real), float(z.imag)] for z in values), reverse=True)
    leading = pairs[0][0] if pairs else None
    stable = leading < 0 if leading else None
    return point | {"stable": stable, "eigenvalues": pairs, "leading_eigenvalue": leading}


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Return the eigenvalues, with real parts that are within rounding of zero set to zero."""
    values = np.linalg.eigvals(matrix).astype(complex)
    values.real[np.abs(values.real) <= 1e-13 * np.abs(matrix).max(initial=0)] = 0
    return values


class _Search:
    """A search for endemic equilibria by Newton's method.

    It starts from points along several epidemics, and then from between the equilibria found.
    """

    def __init__(self, system: System, generation: NextGeneration, ode: OdeSystem) -> None:
        self.system, self.ode, self.keys = system, ode, ode.field.keys
        self.free = np.array([generation.free.state[key] for key in self.keys])
        self.infected = np.isin(self.keys, system.infected)
        counted = {system.events[position] for position in new_infections(system)}
        self.infecting = np.array([event in counted for event in ode.field.events], dtype=bool)
        own = set(system.events)  # the others hold the total still, and may be negative
        self.own = np.array([event in own for event in ode.field.events], dtype=bool)
        entries = np.array(system.infected)[generation.new_infections.any(axis=1)].tolist()
        self.entries = [key for key in entries if key in self.keys]
        self.size = max(ode.start.max(initial=0), self.free.max(initial=0)) or 1.0
        self._can_invade = generation.r0 > 1
        self.found: list[np.ndarray] = []

    def run(self, is_wide: bool) -> list[np.ndarray]:
        if not self.infected.any():
            return []
        if is_wide:
            self._along_epidemics()
        else:
            self._at_ends_of_epidemics()
        # An unstable equilibrium lies between two stable ones, as in a backward bifurcation.
        is_alone = len(self.found) == 1 and self._can_invade
        for first, second in combinations([self.free, *self.found], 2):
            for share in (0.001, 0.03, 0.2, 0.5, 0.8) if is_wide or not is_alone else ():
                self._try(first + share * (second - first))
        return sorted(self.found, key=lambda point: -point[self.infected].sum())

    def _along_epidemics(self) -> None:
        for seed in self._seeds():
            self._try(seed)
            before = seed
            for state in islice(self.ode.trajectory(seed), 0, None, 2):
                if state.max() > 1e12 * self.size:
                    break
                self._try(state)
                if np.allclose(state, before, rtol=1e-9, atol=1e-13 * self.size):
                    break
                before = state

    def _at_ends_of_epidemics(self) -> None:
        """The narrow search, for a model in which each of Newton's steps is costly."""
        everyone = [key for key in self.keys if key in self.system.infected]
        for share in (0.001, 0.9):
            state = self._seeded(everyone, share)
            for leg, later in enumerate(self.ode.trajectory(state, rtol=1e-6)):
                before, state = state, later
                is_still = leg > 4 and np.allclose(state, before, 1e-4, 1e-10 * self.size)
                if is_still or state.max() > 1e12 * self.size:
                    break
            self._try(state)

    def _seeds(self) -> Iterator[np.ndarray]:
        yield self.ode.start
        everyone = [key for key in self.keys if key in self.system.infected]
        yield from (self._seeded(everyone, share) for share in (0.001, 0.1, 0.9))
        if 1 < len(self.entries) <= _SEPARATE_SEEDS:
            yield from (self._seeded([key], 0.1) for key in self.entries)

    def _seeded(self, keys: list[str], share: float) -> np.ndarray:
        """The disease-free state with a share of those who can be infected moved into `keys`."""
        sources = origins(self.system.events, self.system.infected)
        state = self.free.copy()
        takers = Counter(source for key in keys for source in sources[key])
        for key in keys:
            place = self.keys.index(key)
            for source in sources[key]:
                position = self.keys.index(source) if source in self.keys else place
                moved = share * self.free[position] / takers[source]
                state[position] -= moved
                state[place] += moved
            if not sources[key]:
                state[place] = share * self.size
        return state

    def _try(self, guess: np.ndarray) -> None:
        for avoid in (self.infected, None):
            point = self.ode.root(guess, avoid) if len(self.found) < _MOST_FOUND else None
            if point is not None and self._is_endemic(point) and self._is_new(point):
                self.found.append(point)

    def _is_endemic(self, point: np.ndarray) -> bool:
        rates = self.ode.rates(point)
        return bool(
            point[self.infected].sum() > 1e-10 * self.size
            and rates[self.infecting].sum() > 1e-12 * np.abs(rates).max(initial=1e-40)
            and rates[self.own].min() >= -1e-9 * rates.max()
        )

    def _is_new(self, point: np.ndarray) -> bool:
        """Return True unless `point` is known. A line of equilibria counts only once."""
        if any(np.allclose(point, old, rtol=1e-5, atol=1e-11 * self.size) for old in self.found):
            return False
        return not (self._is_on_a_line(point) and any(map(self._is_on_a_line, self.found)))

    def _is_on_a_line(self, point: np.ndarray) -> bool:
        """Return True if the Jacobian is singular, as on a line of equilibria."""
        matrix = np.nan_to_num(self.ode.reduced_jacobian(point))
        return not len(matrix) or bool((_eigenvalues(matrix) == 0).any())


def population_bound(system: System, parameters: dict[str, float]) -> float | None:
    """A level that the ODE's total N ends at or below, from N' <= inflow - (least loss rate) N.

    An exit that is not linear is left out, which can only raise the bound.
    """
    compartments = frozenset(system.compartments)
    terms = []
    for event in system.events:
        net = sum(event.change.values())
        if net and not event.wait and is_affine(event.rate, compartments):
            terms.append(event.rate * net)
        elif net > 0:
            return None
    growth, empty = total(terms), parameters | dict.fromkeys(compartments, 0.0)
    inflow = constant(growth, empty)
    readers: dict[str, list[Expr]] = {key: [] for key in compartments}
    for term in terms:
        for key in term.names & compartments:
            readers[key].append(term)
    per_capita = np.max([constant(derivative(total(v), k), empty) for k, v in readers.items()])
    if per_capita < 0 < inflow:
        return float(inflow / -per_capita)
    return sum(system.initial.values()) if inflow <= 0 and per_capita <= 0 else None
