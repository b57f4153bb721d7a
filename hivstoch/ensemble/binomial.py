"""The interval for a probability estimated by counting."""

from typing import Any

import numpy as np
from scipy.special import betaincinv


def interval(successes: Any, trials: Any) -> tuple[Any, Any]:
    """The Clopper-Pearson 95% interval: it covers at least that often, also at none and at all."""
    failures = trials - successes
    low = np.where(successes > 0, betaincinv(np.maximum(successes, 1), failures + 1, 0.025), 0.0)
    high = np.where(failures > 0, betaincinv(successes + 1, np.maximum(failures, 1), 0.975), 1.0)
    return low[()], high[()]


def estimate(successes: int, trials: int) -> dict[str, float]:
    low, high = interval(successes, trials)
    return {"probability": successes / trials, "low": float(low), "high": float(high)}
