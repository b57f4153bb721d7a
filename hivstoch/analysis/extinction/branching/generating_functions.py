"""The probability that the chain of infection from one person dies out.

It follows from the offspring generating functions of a multitype branching process (Athreya and Ney
1972, Branching Processes, chapter 5).
"""

from collections.abc import Sequence

import numpy as np

from hivstoch.analysis.extinction.applicability import unusable
from hivstoch.analysis.extinction.branching.disease_free_trajectory import Window
from hivstoch.analysis.stability.linearisation import Linearisation
from hivstoch.engine.ode.driver import solve_at

_MOST_WORK = 2e8  # the limit on terms evaluated for one answer


class GeneratingFunctions:
    """The offspring generating functions of the compartments `members`.

    An array `q` of extinction probabilities has a column for each member.
    """

    def __init__(self, linear: Linearisation, members: Sequence[str]) -> None:
        rows = [linear.infected.index(key) for key in members]
        self.size, self._work = len(rows), 0
        self._channels = np.flatnonzero(np.isin(linear.actors, rows))
        self._actors = np.array(
            [rows.index(row) for row in linear.actors[self._channels]], dtype=int
        )
        self._by_actor = np.eye(self.size)[self._actors]
        # A channel's offspring include the actor, if still there.
        offspring = linear.stoichiometry[rows][:, self._channels].T + self._by_actor
        widest = int(np.count_nonzero(offspring, axis=1).max(initial=1))
        self._offspring_types = np.argsort(-offspring, axis=1, kind="stable")[:, :widest]
        self._offspring_counts = np.take_along_axis(offspring, self._offspring_types, axis=1)

    def rhs(self, q: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the right-hand side of Kolmogorov's backward equations."""
        after = (q[..., self._offspring_types] ** self._offspring_counts).prod(axis=-1)
        return (rates[..., self._channels] * (after - q[..., self._actors])) @ self._by_actor

    def ultimate_extinction(self, rates: np.ndarray) -> np.ndarray:
        """Return each member's probability of ever dying out, at constant rates.

        This is the least root of `rhs`, which Newton's method reaches from zero.
        """
        can_end = np.zeros(self.size, dtype=bool)
        while (more := ~can_end & (self.rhs(can_end * 1.0, rates) > 0)).any():
            can_end |= more
        q, complex_steps = np.zeros(self.size), 1e-100j * np.eye(self.size)
        for _ in range(100):
            unsure = can_end & (q < 1)
            # The complex-step derivative (Squire and Trapp 1998, SIAM Rev. 40:110).
            jacobian = self.rhs(q + complex_steps[unsure], rates).imag[:, unsure].T * 1e100
            step = np.linalg.solve(jacobian, -self.rhs(q, rates)[unsure])
            q[unsure] += step
            if np.abs(step).max(initial=0) < 1e-15:
                break
            q[q > 1 - 1e-12] = 1
        # A critical process has a double root at 1, which rounding blurs by its square root.
        return np.where(q > 1 - 1e-7, 1.0, q)

    def solve_backward(
        self, window: Window, ends: np.ndarray, q: np.ndarray, many: np.ndarray
    ) -> np.ndarray:
        """Return the probabilities at the window's start, given a row at each time in `ends`.

        For members marked in `many`, the equations are solved for the probability minus one.
        That keeps it accurate when it is raised to a high power.
        """
        spans, result = ends - window.start, np.empty_like(q)
        # At constant rates, the rows that start from zero are points on one solution.
        shared = ~q.any(axis=1) & window.is_constant
        if shared.any():
            longest = spans[shared].max()
            clock = np.append(0, spans[shared] / longest)
            path = self._solve(window, np.array([longest]), q[shared][:1], many, clock)
            result[shared] = path[1:, 0]
        if not shared.all():
            clock = np.array([0.0, 1.0])
            result[~shared] = self._solve(window, spans[~shared], q[~shared], many, clock)[1]
        return result

    def _solve(
        self, window: Window, spans: np.ndarray, q: np.ndarray, many: np.ndarray, clock: np.ndarray
    ) -> np.ndarray:
        """Solve all rows at once, each going back over its span as `clock` goes from 0 to 1."""

        def rhs(progress: float, flat: np.ndarray) -> np.ndarray:
            self._work += len(spans) * len(self._channels)
            if self._work > _MOST_WORK:
                raise unusable("branching", "there are too many stages for so many output times")
            rates = window.rates(window.start + (1 - progress) * spans)
            return (self.rhs(flat.reshape(q.shape) + many, rates) * spans[:, None]).ravel()

        start, band = (q - many).ravel(), self.size - 1  # the rows are independent
        path = solve_at(rhs, start, clock, rtol=1e-10, atol=1e-14, max_steps=50_000, bandwidth=band)
        if path is None:
            raise unusable("branching", "its equations could not be solved to full accuracy")
        return np.clip(path.reshape(-1, *q.shape) + many, 0, 1)
