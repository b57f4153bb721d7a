"""The probability that the chain of infection from one person dies out.

It follows from the offspring generating functions of a multitype branching process (Athreya and Ney
1972, Branching Processes, chapter 5).
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from hivstoch.analysis.extinction.applicability import unusable
from hivstoch.analysis.extinction.branching.disease_free_trajectory import Window
from hivstoch.analysis.stability.linearisation import Linearisation
from hivstoch.engine.ode.driver import solve_at

_MOST_WORK = 2e8  # the limit on terms evaluated for one answer
_MOST_WORK_IF_LARGE = 2e9  # a large model's terms come in long arrays, and each costs less


class GeneratingFunctions:
    """The offspring generating functions of the compartments `members`.

    An array `q` of extinction probabilities has a column for each member.
    """

    def __init__(self, linear: Linearisation, members: Sequence[str]) -> None:
        rows = [linear.infected.index(key) for key in members]
        self.size, self._work = len(rows), 0
        self._channels = np.flatnonzero(np.isin(linear.actors, rows))
        self._most_work = _MOST_WORK_IF_LARGE if linear.is_large else _MOST_WORK
        place, count = np.zeros(len(linear.infected), dtype=int), len(self._channels)
        place[rows] = np.arange(self.size)
        self._actors = place[linear.actors[self._channels]]
        by_actor = csr_array((np.ones(count), (self._actors, np.arange(count))), (self.size, count))
        self._by_actor = by_actor if linear.is_large else by_actor.toarray()
        # A channel's offspring include the actor, if still there.
        offspring = (linear.stoichiometry[rows][:, self._channels] + by_actor).T.tocsr()
        widths = np.diff(offspring.indptr)
        is_used = np.arange(widths.max(initial=1)) < widths[:, None]
        # The unused places name a type after the last, whose probability is always 1.
        types, counts = np.full(is_used.shape, self.size), np.ones(is_used.shape)
        types[is_used], counts[is_used] = offspring.indices, offspring.data
        self._offspring_types = types.T.copy()
        self._offspring_counts = None if (counts == 1).all() else counts.T[:, :, None]

    def rhs(self, q: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return the right-hand side of Kolmogorov's backward equations."""
        by_type = np.ones((self.size + 1, len(np.atleast_2d(q))), dtype=q.dtype)
        by_type[:-1] = np.atleast_2d(q).T
        factors = by_type[self._offspring_types]
        if self._offspring_counts is not None:
            factors **= self._offspring_counts
        changes = factors.prod(axis=0) - by_type[self._actors]
        changes *= np.atleast_2d(rates).T[self._channels]
        return (self._by_actor @ changes).T.reshape(q.shape)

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
            if self._work > self._most_work:
                raise unusable("branching", "there are too many stages for so many output times")
            rates = window.rates(window.start + (1 - progress) * spans)
            return (self.rhs(flat.reshape(q.shape) + many, rates) * spans[:, None]).ravel()

        start, band = (q - many).ravel(), self.size - 1  # the rows are independent
        path = solve_at(rhs, start, clock, rtol=1e-10, atol=1e-14, max_steps=50_000, bandwidth=band)
        if path is None:
            raise unusable("branching", "its equations could not be solved to full accuracy")
        return np.clip(path.reshape(-1, *q.shape) + many, 0, 1)
