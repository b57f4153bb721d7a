"""The distributions of observations. Gamma functions stand for factorials, so that a count or a
size need not be whole, and every constant is kept."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaln, gammaln, log_ndtr, logsumexp, pdtr, xlog1py, xlogy

_NOISE = 1e-6  # a mean or a chance may leave its range by this much, through a solver's error
_MOST_DISPERSION = 1e15
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class Density:
    """A distribution at arrays of its arguments, which broadcast together. `of` is its mean, its
    chance or its median."""

    of: Any
    size: Any = None
    sd: Any = None
    dispersion: Any = None

    def log_density(self, y: Any) -> Any:
        raise NotImplementedError

    def log_below(self, y: Any) -> Any:
        """The logarithm of the chance of a value below `y`."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator) -> np.ndarray:
        raise NotImplementedError


def _log_choose(size: Any, y: Any) -> Any:
    rest = np.where(y <= size * (1 + 1e-9), np.maximum(size - y, 0), np.nan)
    return -np.log1p(size) - betaln(rest + 1, y + 1)


def _last_below(y: Any) -> Any:
    return np.ceil(y - 1e-9) - 1


class _Poisson(Density):
    def log_density(self, y: Any) -> Any:
        return xlogy(y, self.of) - self.of - gammaln(y + 1)

    def log_below(self, y: Any) -> Any:
        return np.log(pdtr(_last_below(y), self.of))

    def sample(self, random: np.random.Generator) -> np.ndarray:
        return random.poisson(np.minimum(self.of, 1e18))


class _NegativeBinomial(Density):
    def log_density(self, y: Any) -> Any:
        k, mean = self.dispersion, self.of
        ways = -betaln(k, y + 1) - np.log(k + y)
        return ways - k * np.log1p(mean / k) + xlogy(y, mean / (k + mean))

    def log_below(self, y: Any) -> Any:
        k = self.dispersion
        return np.log(betainc(k, _last_below(y) + 1, k / (k + self.of)))

    def sample(self, random: np.random.Generator) -> np.ndarray:
        return _Poisson(random.gamma(self.dispersion, self.of / self.dispersion)).sample(random)


class _Binomial(Density):
    def log_density(self, y: Any) -> Any:
        rest = np.maximum(self.size - y, 0)
        return _log_choose(self.size, y) + xlogy(y, self.of) + xlog1py(rest, -self.of)

    def log_below(self, y: Any) -> Any:
        last = _last_below(y)
        return np.where(
            last >= self.size, 0, np.log(betainc(self.size - last, last + 1, 1 - self.of))
        )

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """A size that is not whole is rounded, and the count stretched back to it."""
        whole = np.rint(self.size)
        return random.binomial(whole.astype(np.int64), self.of) * self.size / np.maximum(whole, 1)


class _BetaBinomial(Density):
    def log_density(self, y: Any) -> Any:
        a, b = self.of * self.dispersion, (1 - self.of) * self.dispersion
        rest = np.maximum(self.size - y, 0)
        mixed = _log_choose(self.size, y) + betaln(y + a, rest + b) - betaln(a, b)
        # Beyond this dispersion, rounding error would exceed the difference from a binomial.
        is_plain = (a == 0) | (b == 0) | (self.dispersion > 1e7 * (1 + self.size))
        return np.where(is_plain, _Binomial(self.of, self.size).log_density(y), mixed)

    def log_below(self, y: Any) -> Any:
        last = np.minimum(_last_below(y), np.floor(self.size))
        counts = np.arange(np.nanmax(last, initial=0) + 1)[:, None, None]
        return logsumexp(np.where(counts <= last, self.log_density(counts), -np.inf), axis=0)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        a, b = (np.maximum(share * self.dispersion, 1e-300) for share in (self.of, 1 - self.of))
        return _Binomial(random.beta(a, b), self.size).sample(random)


class _Normal(Density):
    def log_density(self, y: Any) -> Any:
        return -0.5 * ((y - self.of) / self.sd) ** 2 - np.log(self.sd) - _LOG_ROOT_TAU

    def log_below(self, y: Any) -> Any:
        return log_ndtr((y - self.of) / self.sd)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        return random.normal(self.of, self.sd)


class _Lognormal(Density):
    def log_density(self, y: Any) -> Any:
        return _Normal(np.log(self.of), sd=self.sd).log_density(np.log(y)) - np.log(y)

    def log_below(self, y: Any) -> Any:
        return _Normal(np.log(self.of), sd=self.sd).log_below(np.log(y))

    def sample(self, random: np.random.Generator) -> np.ndarray:
        return self.of * random.lognormal(0 * self.of, self.sd)


_DENSITIES: dict[str, type[Density]] = {
    "poisson": _Poisson,
    "negative_binomial": _NegativeBinomial,
    "binomial": _Binomial,
    "beta_binomial": _BetaBinomial,
    "normal": _Normal,
    "lognormal": _Lognormal,
}


def density(distribution: str, of: Any, **arguments: Any) -> tuple[Density, Any]:
    """Return a distribution, and a mask of where its arguments are valid. Elsewhere they are 1."""
    least = -np.inf if distribution == "normal" else 0.0
    most = 1.0 if "size" in arguments else np.inf
    is_valid = np.isfinite(of) & (of >= least - _NOISE) & (of <= most + _NOISE)
    given = {"of": np.clip(of, least, most)}
    for key, values in arguments.items():
        is_inside = values >= -_NOISE if key == "size" else values > 0
        given[key] = np.clip(values, 0, _MOST_DISPERSION if key == "dispersion" else np.inf)
        is_valid = is_valid & is_inside & np.isfinite(given[key])
    if not is_valid.all():
        given = {key: np.where(is_valid, values, 1.0) for key, values in given.items()}
    return _DENSITIES[distribution](**given), is_valid
