"""Whether to believe a fit: the agreement of its runs, and notes on what the posterior shows."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtr, ndtri

from hivstoch.errors import few
from hivstoch.inference.likelihood import log_mean
from hivstoch.inference.smc import Population
from hivstoch.model.distributions.priors import Prior
from hivstoch.model.scenario import Scenario
from hivstoch.text.numbers import rounded

_MOST_R_HAT, _MOST_EVIDENCE_ERROR = 1.05, 0.5
_FEW_INFECTED = 500


def r_hat(runs: Sequence[Population]) -> np.ndarray:
    """Return each name's potential scale reduction, which is 1 if the runs agree.

    It is the larger of those for the ranks and for the ranks of the distance from the median
    (Vehtari et al. 2021, Bayesian Anal. 16:667).
    """
    scores = np.concatenate([run.scores for run in runs])
    cuts, found = np.cumsum([len(run.scores) for run in runs])[:-1], []
    for values in (scores, np.abs(scores - np.median(scores, axis=0))):
        normal = ndtri((pd.DataFrame(values).rank().to_numpy() - 0.375) / (len(values) + 0.25))
        parts = np.split(normal, cuts)
        between = np.var([part.mean(axis=0) for part in parts], axis=0, ddof=1)
        within = np.mean([part.var(axis=0) for part in parts], axis=0)
        found.append(np.sqrt(1 + between / np.maximum(within, 1e-12)))
    return np.maximum(*found)


def disagreement(runs: Sequence[Population], r_hats: Mapping[str, float]) -> str:
    """Return how the runs show that they have not converged, or '' if they agree."""
    if any(run.temperature < 1 for run in runs):
        return "a run of the sampler did not reach the posterior"
    if apart := [key for key, value in r_hats.items() if not value < _MOST_R_HAT]:
        worst = max(r_hats[key] for key in apart)
        return (
            f"its {len(runs)} independent runs disagree about {few(apart)} (R-hat up to "
            f"{worst:.3g})"
        )
    evidences = np.array([run.log_evidence for run in runs])
    if not log_mean(evidences)[1] < _MOST_EVIDENCE_ERROR:
        return (
            f"its {len(runs)} independent runs put the log evidence from {evidences.min():.1f} to "
            f"{evidences.max():.1f}"
        )
    return ""


def on_posterior(priors: Mapping[str, Prior], scores: np.ndarray) -> Iterator[str]:
    """Yield notes on the names that the data say nothing of, or that press against their priors."""
    shares, unchanged = np.sort(ndtr(scores), axis=0), []
    uniform = (np.arange(len(shares)) + 0.5) / len(shares)
    for (key, prior), own in zip(priors.items(), shares.T, strict=True):
        if np.abs(own - uniform).max() < 0.06 + 1.5 / np.sqrt(len(own)):  # Kolmogorov's distance
            unchanged.append(key)
            continue
        for side, bound, gaps in zip(
            ("lower", "upper"), prior.support, (own, 1 - own), strict=True
        ):
            near, middle, far = np.quantile(gaps, [0.25, 0.5, 0.75])
            # The quartiles of a flat density are as 1 to 3. It may not thin out towards the bound.
            is_pressed = np.isfinite(bound) and middle < 0.25 and near < 0.36 * far
            if is_pressed and _reaches(prior.quantile(own), bound):
                yield (
                    f"The posterior of {key} piles up at its {side} bound, {bound:.6g}, so the "
                    "bound shapes the answer. Widen the prior, unless no value beyond it is "
                    "possible."
                )
            elif middle < 0.005:
                yield (
                    f"The posterior of {key} lies far out in the {side} tail of its prior, so the "
                    "data and the prior disagree. Check both, and their units."
                )
    if unchanged:
        yield (
            f"The posterior is just the prior for {few(unchanged)}: the data say little about "
            f"{'it' if len(unchanged) == 1 else 'each of these alone'}."
        )


def _reaches(values: np.ndarray, bound: float) -> bool:
    """Whether draws come up to a bound. They do not if the prior thins out first, as a lognormal
    does above zero."""
    near, middle = np.quantile(np.abs(values - bound), [0.05, 0.5])
    return bool(near <= middle / 5)


def on_misfit(predictive: pd.DataFrame) -> Iterator[str]:
    """Yield a note if more values lie outside their 95% bands than chance allows, 1 time in 100."""
    counts = predictive.groupby("name", sort=False)["is_outside"].agg(["sum", "size"])
    outside, total = counts.sum()
    poor = counts.index[bdtrc(counts["sum"] - 1, counts["size"], 0.05) < 0.01 / len(counts)]
    if len(poor) or bdtrc(outside - 1, total, 0.05) < 0.01:
        where = f", above all in {few(list(poor))}" * (0 < len(poor) < len(counts))
        yield (
            f"{outside:,} of the {total:,} observed values lie outside their 95% predictive "
            f"band{where}, where about {0.05 * total:.2g} should. The model or its noise does not "
            "fit the data, so the intervals are too narrow."
        )


def on_size(scenario: Scenario, most_infected: float, is_of_infected: bool) -> Iterator[str]:
    """Yield a note if the epidemic is so small that chance matters, which the ODE leaves out."""
    is_in_fractions = (
        sum(scenario.initial.values()) * scenario.settings.scale < 1.01 and most_infected < 1.01
    )
    if most_infected < _FEW_INFECTED and not is_in_fractions:
        yield (
            f"This epidemic is small, with at most about {rounded(most_infected, 2)} people "
            f"{'infected' if is_of_infected else 'in the model'} at once. Chance then moves its "
            "course, which the ODE leaves out, so the fit is likely overconfident. Fit it by a "
            "particle filter, with --method exact."
        )
