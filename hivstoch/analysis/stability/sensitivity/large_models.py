"""The sizes at which `analyze` saves work, and the sensitivity of R0 in a model of that size."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eig, lu_factor, lu_solve

from hivstoch.analysis.stability.disease_free import disease_free
from hivstoch.analysis.stability.linearisation import linearise
from hivstoch.analysis.stability.next_generation import NextGeneration
from hivstoch.analysis.stability.sensitivity.indices import R0Function
from hivstoch.analysis.stability.sensitivity.variation import Variations
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.system import System

LARGE = 100  # compartments; with more, the searches are narrower
MOST_SEARCHED = 600  # compartments; with more, no threshold or endemic equilibrium is sought
_MOST_THRESHOLDS = 5
_MOST_REBUILDS = 12  # of the model, for parameters that are made of others
_MOST_WORK = 1e7  # parameters times channels


class FirstOrderR0:
    """R0 of a system near the present one, right to first order in the difference.

    It is w F v / w V v, where w and v are the present left and right solutions of F v = R0 V v.
    They are unique if R0 is a simple eigenvalue, which `is_valid` says.
    """

    def __init__(self, generation: NextGeneration) -> None:
        core, self.is_valid = generation.core, False
        self._left, self._right = np.zeros((2, len(generation.transfers)))
        if not generation.r0 > 0:
            return
        f = generation.new_infections[np.ix_(core, core)]
        factors = lu_factor(generation.transfers[np.ix_(core, core)])
        entries = np.flatnonzero(f.any(axis=1))
        stays = lu_solve(factors, np.eye(len(core))[:, entries])
        values, left, right = eig(f[entries] @ stays, left=True)
        leading = values.real.argmax()
        self.is_valid = np.sum(np.abs(values - values[leading]) < 1e-6 * generation.r0) == 1
        self._right[core] = stays @ np.abs(right[:, leading])
        self._left[core] = lu_solve(factors, np.abs(left[:, leading]) @ f[entries], trans=1)

    def __call__(self, system: System) -> float:
        limit, linear = disease_free(system).limit, linearise(system)
        flows = linear.at({**system.parameters, **limit}) * self._right[linear.actors]
        new = self._left @ (linear.new_cases @ flows)
        return float(new / (new - self._left @ (linear.stoichiometry @ flows)))


@dataclass(frozen=True)
class Sensitivities:
    """The index and threshold of each parameter. Those not worked out are missing."""

    indices: dict[str, float | None]
    thresholds: dict[str, float | None]


def sensitivities(variations: Variations, generation: NextGeneration) -> Sensitivities:
    """Return every index and threshold, or as many as a large model can afford."""
    scenario, r0 = variations.scenario, generation.r0
    if len(scenario.compartments) <= LARGE:
        r0_of = {key: R0Function(variations.of(key), r0) for key in scenario.parameters}
        return Sensitivities(
            {key: function.index() for key, function in r0_of.items()},
            {key: function.threshold() for key, function in r0_of.items()},
        )
    nearby, is_searched = FirstOrderR0(generation), len(scenario.compartments) <= MOST_SEARCHED
    indices: dict[str, float | None] = {}
    for key in _affordable(variations):
        function = R0Function(variations.of(key), r0)
        index = function.first_order_index(nearby) if nearby.is_valid else None
        if index is not None or is_searched:
            indices[key] = function.index() if index is None else index
    ranked = sorted(indices, key=lambda key: -abs(indices[key] or 0))
    chosen = [*ranked[: _MOST_THRESHOLDS * is_searched], *scenario.printed.get("threshold", ())]
    return Sensitivities(indices, {k: R0Function(variations.of(k), r0).threshold() for k in chosen})


def _affordable(variations: Variations) -> Iterator[str]:
    """Yield the parameters whose indices fit the limits on work, and any in a printed claim.

    The names with the fewest cells come first.
    """
    scenario, families = variations.scenario, set[tuple[str, ...]]()
    channels = len(linearise(variations.autonomous.system).actors)
    most = math.ceil(_MOST_WORK / (channels or 1))
    rebuilds = _MOST_REBUILDS * (len(scenario.compartments) <= MOST_SEARCHED)
    cells = Counter(map(bare, scenario.parameters))
    for count, key in enumerate(sorted(scenario.parameters, key=lambda key: cells[bare(key)])):
        family = variations.family(key)
        fits = count < most and (not family or family in families or len(families) < rebuilds)
        if fits or key in scenario.printed.get("sensitivity", ()):
            families |= {family} - {()}
            yield key
