"""Equilibria of a frozen system, their local stability, and the bound on its population."""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np

from hivstoch.analysis.stability.disease_free import origins
from hivstoch.analysis.stability.next_generation import Generation
from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField, is_affine, tallies
from hivstoch.expressions.evaluate import constant, derivative
from hivstoch.expressions.tree import total
from hivstoch.model.infection import infections
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import AutonomousSystem

_SEPARATE_SEEDS = 6  # with more points of entry than this, they are only seeded together
_MOST_FOUND = 12


def describe_disease_free(frozen: AutonomousSystem, generation: Generation) -> dict[str, Any]:
    """The Jacobian is block triangular here: F - V for the infected, and the uninfected's own."""
    free, growth = generation.free, generation.new - generation.transfers
    active = growth.any(axis=0)  # people who neither leave nor infect would only add a zero
    blocks = [growth[np.ix_(active, active)], free.flow.reduced_jacobian(free.point)]
    return _described(frozen.by_compartment(free.state), blocks)


def describe_endemic(frozen: AutonomousSystem, generation: Generation) -> list[dict[str, Any]]:
    """The equilibria with ongoing infection that a search finds, the most infected first."""
    system = frozen.system
    idle = tallies(system.events, system.compartments)
    keys = [key for key in system.compartments if key not in idle]
    start = np.array([system.initial[key] for key in keys])
    flow = OdeSystem(VectorField(system.events, keys), system.parameters, start)
    fed = {key for event in system.events for key in event.change}
    untouched = {key: system.initial[key] for key in idle if key not in fed}
    return [
        _described(
            frozen.by_compartment(untouched | dict(zip(keys, point.tolist(), strict=True))),
            [flow.reduced_jacobian(point)],
        )
        for point in _Search(system, generation, flow).run()
    ]


def _described(state: dict[str, float], blocks: list[np.ndarray]) -> dict[str, Any]:
    """`stable` is None where the linearisation cannot decide."""
    if not all(np.isfinite(block).all() for block in blocks):
        return {"state": state, "stable": None, "eigenvalues": [], "leading_eigenvalue": None}
    values = np.concatenate([_eigenvalues(block) for block in blocks])
    pairs = sorted(([float(z.real), float(z.imag)] for z in values), reverse=True)
    leading = pairs[0][0] if pairs else None
    stable = leading < 0 if leading else None
    return {"state": state, "stable": stable, "eigenvalues": pairs, "leading_eigenvalue": leading}


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """With a real part of exactly zero where it is within rounding of that."""
    values = np.linalg.eigvals(matrix).astype(complex)
    values.real[np.abs(values.real) <= 1e-13 * np.abs(matrix).max(initial=0)] = 0
    return values


class _Search:
    """Newton's method from points along several epidemics, then from between what it found."""

    def __init__(self, system: System, generation: Generation, flow: OdeSystem) -> None:
        self.system, self.flow, self.keys = system, flow, flow.field.keys
        self.free = np.array([generation.free.state[key] for key in self.keys])
        self.infected = np.isin(self.keys, system.infected)
        self.infecting = list(infections(flow.field.events, system.infected))
        entries = np.array(system.infected)[generation.new.any(axis=1)].tolist()
        self.entries = [key for key in entries if key in self.keys]
        self.size = max(flow.start.max(initial=0), self.free.max(initial=0)) or 1.0
        self.found: list[np.ndarray] = []

    def run(self) -> list[np.ndarray]:
        if not self.infected.any():
            return []
        for seed in self._seeds():
            self._try(seed)
            before = seed
            for state in islice(self.flow.course(seed), 0, None, 2):
                if state.max() > 1e12 * self.size:
                    break
                self._try(state)
                if np.allclose(state, before, rtol=1e-9, atol=1e-13 * self.size):
                    break
                before = state
        # An unstable equilibrium lies between two stable ones, as in a backward bifurcation.
        for first, second in combinations([self.free, *self.found], 2):
            for share in (0.001, 0.03, 0.2, 0.5, 0.8):
                self._try(first + share * (second - first))
        return sorted(self.found, key=lambda point: -point[self.infected].sum())

    def _seeds(self) -> Iterator[np.ndarray]:
        yield self.flow.start
        everyone = [key for key in self.keys if key in self.system.infected]
        yield from (self._seeded(everyone, share) for share in (0.001, 0.1, 0.9))
        if 1 < len(self.entries) <= _SEPARATE_SEEDS:
            yield from (self._seeded([key], 0.1) for key in self.entries)

    def _seeded(self, keys: list[str], share: float) -> np.ndarray:
        """The disease-free state with a share of those who can be infected moved into `keys`."""
        sources = origins(self.system.events, self.system.infected)
        state = self.free.copy()
        for key in keys:
            place = self.keys.index(key)
            for source in sources[key]:
                position = self.keys.index(source) if source in self.keys else place
                moved = share * self.free[position] / sum(source in sources[k] for k in keys)
                state[position] -= moved
                state[place] += moved
            if not sources[key]:
                state[place] = share * self.size
        return state

    def _try(self, guess: np.ndarray) -> None:
        for avoid in (self.infected, None):
            point = self.flow.root(guess, avoid) if len(self.found) < _MOST_FOUND else None
            if point is not None and self._is_endemic(point) and self._is_new(point):
                self.found.append(point)

    def _is_endemic(self, point: np.ndarray) -> bool:
        rates = self.flow.rates(point)
        return bool(
            point[self.infected].sum() > 1e-10 * self.size
            and rates[self.infecting].sum() > 1e-12 * np.abs(rates).max(initial=1e-40)
            and rates.min() >= -1e-9 * rates.max()
        )

    def _is_new(self, point: np.ndarray) -> bool:
        """One point stands for a whole line of equilibria."""
        if any(np.allclose(point, old, rtol=1e-5, atol=1e-11 * self.size) for old in self.found):
            return False
        return not (self._is_on_a_line(point) and any(map(self._is_on_a_line, self.found)))

    def _is_on_a_line(self, point: np.ndarray) -> bool:
        matrix = np.nan_to_num(self.flow.reduced_jacobian(point))
        return not len(matrix) or bool((_eigenvalues(matrix) == 0).any())


def population_bound(system: System, parameters: dict[str, float]) -> float | None:
    """A level that the ODE's total N ends at or below, from N' <= inflow - (least loss rate) N.

    An exit that is not linear is left out, which can only raise the bound.
    """
    people = frozenset(system.compartments)
    terms = []
    for event in system.events:
        net = sum(event.change.values())
        if net and not event.wait and is_affine(event.rate, people):
            terms.append(event.rate * net)
        elif net > 0:
            return None
    growth, empty = total(terms), parameters | dict.fromkeys(people, 0.0)
    inflow = constant(growth, empty)
    per_head = np.max([constant(derivative(growth, key), empty) for key in people])
    if per_head < 0 < inflow:
        return float(inflow / -per_head)
    return sum(system.initial.values()) if inflow <= 0 and per_head <= 0 else None
