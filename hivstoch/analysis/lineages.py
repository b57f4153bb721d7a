"""The chance that the chain of infection from one person dies out, in a branching process."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from hivstoch.analysis.background import Window
from hivstoch.analysis.horizon import refusal
from hivstoch.analysis.linear import Linear


class Lineages:
    """Generating functions of the `members`. Arrays of chances have a column for each member."""

    def __init__(self, linear: Linear, members: Sequence[str]) -> None:
        rows = [linear.infected.index(key) for key in members]
        self.size = len(rows)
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

        Each row runs on its own clock, so that all are solved at once. For members of whom there
        are `many`, the error is held small against the chance of *not* dying out.
        """
        spans = ends - window.start

        def slope(flat: np.ndarray, progress: float) -> np.ndarray:
            rates = window.rates(ends - progress * spans)
            return (self.slope(flat.reshape(chances.shape) + many, rates) * spans[:, None]).ravel()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ODEintWarning)
            path, report = odeint(
                slope,
                (chances - many).ravel(),
                [0, 1],
                ml=self.size - 1,
                mu=self.size - 1,
                rtol=1e-10,
                atol=1e-14,
                tcrit=[1],
                mxstep=50_000,
                full_output=True,
            )
        if report["message"] != "Integration successful.":
            raise refusal("branching", "its equations could not be solved to full accuracy")
        return np.clip(path[-1].reshape(chances.shape) + many, 0, 1)
