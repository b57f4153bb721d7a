"""Confidence intervals for a binomial proportion."""

from typing import Any

import numpy as np
from scipy.special import betaincinv


def interval(successes: Any, trials: Any) -> tuple[Any, Any]:
    """Return the exact 95% interval (Clopper and Pearson 1934, Biometrika 26:404)."""
    failures = trials - successes
    low = np.where(successes > 0, betaincinv(np.maximum(successes, 1), failures + 1, 0.025), 0.0)
    high = np.where(failures > 0, betaincinv(successes + 1, np.maximum(failures, 1), 0.975), 1.0)
    return low[()], high[()]


def estimate(successes: int, trials: int) -> dict[str, float]:
    """Return the proportion as `probability`, with its 95% interval as `low` and `high`."""
    low, high = interval(successes, trials)
    return {"probability": successes / trials, "low": float(low), "high": float(high)}
