"""A mixture of Student's t distributions, fitted to points and used to propose others like them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

_FREEDOM = 10.0  # degrees; the tails are heavier than a normal's, so that none is left unvisited
_ROUNDS = 8  # of expectation and maximisation
_PER_DIMENSION = 8  # points that each component needs


@dataclass(frozen=True)
class Mixture:
    """Components by their weight, centre and the Cholesky factor of their scale matrix."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared Mahalanobis distances, and each component's log weight per volume."""
        standard = (points - self.centres[:, None]) @ np.linalg.inv(self.factors).transpose(0, 2, 1)
        volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return (standard**2).sum(axis=2), (np.log(self.weights) - volumes)[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density, up to a constant that depends only on the dimension."""
        squares, heights = self.distances(points)
        return np.logaddexp.reduce(
            heights - (_FREEDOM + points.shape[1]) / 2 * np.log1p(squares / _FREEDOM)
        )

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        which = random.choice(len(self.weights), count, p=self.weights)
        normal = random.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        return self.centres[which] + stretch * (self.factors[which] @ normal)[..., 0]


def fitted_mixture(points: np.ndarray, random: np.random.Generator) -> Mixture:
    """Return the mixture with 1, 2, 4, ... components that has the best Akaike criterion."""
    points = np.unique(points, axis=0)
    count, size = points.shape
    best, components = _fitted(points, np.ones((1, count))), 2
    while components <= min(8, count / (_PER_DIMENSION * (size + 1))):
        seeds = points[random.choice(count, components, replace=False)]
        gaps = (((points - seeds[:, None]) / (points.std(axis=0) + 1e-12)) ** 2).sum(axis=2)
        tried = _fitted(points, 1.0 * (gaps == gaps.min(axis=0)))
        if tried[0] <= best[0]:
            break
        best, components = tried, 2 * components
    return best[1]


def _fitted(points: np.ndarray, shares: np.ndarray) -> tuple[float, Mixture]:
    """Fit normal components by the EM algorithm, from each one's share of each point."""
    size = points.shape[1]
    spread = np.diag(points.var(axis=0) + 1e-18 * (len(points) > 1) + 1e-2 * (len(points) == 1))
    for _ in range(_ROUNDS if len(shares) > 1 else 1):
        counts = shares.sum(axis=1) + 1e-6
        centres = shares @ points / counts[:, None]
        gaps = points - centres[:, None]
        scatter = (gaps * shares[..., None]).transpose(0, 2, 1) @ gaps
        # A component with few points borrows spread from the whole, which keeps it from collapsing.
        borrowed = (np.maximum(2 * size + 2 - counts, 0) + 1e-6 * counts)[:, None, None]
        factors = np.linalg.cholesky(
            (scatter + borrowed * spread) / (counts[:, None, None] + borrowed)
        )
        mixture = Mixture(counts / counts.sum(), centres, factors)
        squares, heights = mixture.distances(points)
        totals = logsumexp(heights - squares / 2, axis=0)
        shares = np.exp(heights - squares / 2 - totals)
    return float(totals.sum()) - len(shares) * (size + 1) * (size + 2) / 2, mixture
