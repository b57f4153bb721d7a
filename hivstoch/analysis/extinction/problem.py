"""An extinction question, and the answer that each estimator gives to it."""

from dataclasses import dataclass

import numpy as np

from hivstoch.ensemble.draws import Draws
from hivstoch.errors import InputError
from hivstoch.model.system import System


@dataclass(frozen=True)
class ExtinctionProblem:
    """Does the total `of` reach zero by the time `by`, or before `before` are infected at once?

    Exactly one of the two is given. With `by`, the system ends at that time, and `times` is where
    the probability is wanted on the way. What counts is the first time at zero.
    """

    system: System
    of: str  # "transmission" or "infection": a key of `system.monitored`
    by: float | None
    before: int | None
    times: np.ndarray
    draws: Draws | None = None

    @property
    def members(self) -> tuple[str, ...]:
        return self.system.monitored[self.of].members


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` are a 95% interval, or hard bounds, or equal to the probability."""

    probability: float
    low: float
    high: float
    curve: np.ndarray | None = None  # the probability by each of the question's times
    notes: tuple[str, ...] = ()  # sentences for the user


class NotApplicable(InputError):
    """This estimator cannot answer this question. The message names one that can."""
