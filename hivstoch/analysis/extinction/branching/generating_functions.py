"""The chance that the chain of infection from one person dies out, in a branching process."""

from collections.abc import Sequence

import numpy as np

from hivstoch.analysis.extinction.applicability import refusal
from hivstoch.analysis.extinction.branching.disease_free_trajectory import Window
from hivstoch.analysis.stability.linearisation import Linear
from hivstoch.engine.ode.driver import solve_at

_MOST_WORK = 2e8  # terms of the equations worked out, in all of one answer


class GeneratingFunctions:
    """Generating functions of the `members`. Arrays of chances have a column for each member."""

    def __init__(self, linear: Linear, members: Sequence[str]) -> None:
        rows = [linear.infected.index(key) for key in members]
        self.size, self._work = len(rows), 0
        self._own = np.flatnonzero(np.isin(linear.actors, rows))
        self._actors = np.array([rows.index(row) for row in linear.actors[self._own]], dtype=int)
        self._by_actor = np.eye(self.size)[self._actors]
        offspring = linear.changes[rows][:, self._own].T + self._by_actor  # the actor included
        widest = int(np.count_nonzero(offspring, axis=1).max(initial=1))
        self._kinds = np.argsort(-offspring, axis=1, kind="stable")[:, :widest]
        self._counts = np.take_along_axis(offspring, self._kinds, axis=1)

    def slope(self, chances: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The right side of Kolmogorov's backward equations."""
        after = (chances[..., self._kinds] ** self._counts).prod(axis=-1)
        return (rates[..., self._own] * (after - chances[..., self._actors])) @ self._by_actor

    def eventually(self, rates: np.ndarray) -> np.ndarray:
        """At constant rates: the least root of `slope`, which Newton's method reaches from zero."""
        mortal = np.zeros(self.size, dtype=bool)
        while (more := ~mortal & (self.slope(mortal * 1.0, rates) > 0)).any():
            mortal |= more
        chances, nudges = np.zeros(self.size), 1e-100j * np.eye(self.size)
        for _ in range(100):
            unsure = mortal & (chances < 1)
            jacobian = self.slope(chances + nudges[unsure], rates).imag[:, unsure].T * 1e100
            step = np.linalg.solve(jacobian, -self.slope(chances, rates)[unsure])
            chances[unsure] += step
            if np.abs(step).max(initial=0) < 1e-15:
                break
            chances[chances > 1 - 1e-12] = 1
        # A critical process has a double root at 1, which rounding blurs by its square root.
        return np.where(chances > 1 - 1e-7, 1.0, chances)

    def back_through(
        self, window: Window, ends: np.ndarray, chances: np.ndarray, many: np.ndarray
    ) -> np.ndarray:
        """The chances at the window's start, from a row of them at each of the times `ends`.

        For members of whom there are `many`, the error is held small against the chance of *not*
        dying out.
        """
        spans, result = ends - window.start, np.empty_like(chances)
        # At steady rates, the rows that start from zero are points on one solution.
        shared = ~chances.any(axis=1) & window.is_steady
        if shared.any():
            longest = spans[shared].max()
            clock = np.append(0, spans[shared] / longest)
            path = self._solve(window, np.array([longest]), chances[shared][:1], many, clock)
            result[shared] = path[1:, 0]
        if not shared.all():
            clock = np.array([0.0, 1.0])
            result[~shared] = self._solve(window, spans[~shared], chances[~shared], many, clock)[1]
        return result

    def _solve(
        self,
        window: Window,
        spans: np.ndarray,
        chances: np.ndarray,
        many: np.ndarray,
        clock: np.ndarray,
    ) -> np.ndarray:
        """Each row runs back over its own span as `clock` goes from 0 to 1, so all go at once."""

        def slope(progress: float, flat: np.ndarray) -> np.ndarray:
            self._work += len(spans) * len(self._own)
            if self._work > _MOST_WORK:
                raise refusal("branching", "there are too many stages for so many output times")
            rates = window.rates(window.start + (1 - progress) * spans)
            return (self.slope(flat.reshape(chances.shape) + many, rates) * spans[:, None]).ravel()

        start, band = (chances - many).ravel(), self.size - 1  # the rows are independent
        path = solve_at(
            slope, start, clock, rtol=1e-10, atol=1e-14, max_steps=50_000, bandwidth=band
        )
        if path is None:
            raise refusal("branching", "its equations could not be solved to full accuracy")
        return np.clip(path.reshape(-1, *chances.shape) + many, 0, 1)
