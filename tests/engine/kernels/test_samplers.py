import numba
import numpy as np
import pytest
from scipy import stats

from hivstoch.engine.kernels.primitives import samplers
from hivstoch.engine.kernels.primitives.rng import minus_log
from hivstoch.engine.seeding import streams

SIZE = 200_000


@numba.njit
def poissons(stream, mean):
    return np.array([samplers.poisson(stream, mean) for _ in range(SIZE)])


@numba.njit
def waits(stream, family, shape, scale):
    return np.array([samplers.waiting_time(stream, family, shape, scale) for _ in range(SIZE)])


@numba.njit
def uniforms(stream, size):
    return np.array([samplers.uniform(stream) for _ in range(size)])


@numba.njit
def minus_logs(values):
    return np.array([minus_log(value) for value in values])


def stream(replicate=0):
    return streams(1, (), replicate, 1)[:, 0].copy()


def poisson_fit(sample, mean):
    law = stats.poisson(mean) if mean < 1e9 else stats.norm(mean, np.sqrt(mean))
    edges = np.unique(np.floor(law.ppf(np.linspace(0.0005, 0.9995, 60))))
    shares = np.diff([0, *law.cdf(edges), 1])
    return stats.chisquare(
        np.bincount(np.searchsorted(edges, sample), minlength=len(shares)), SIZE * shares
    ).pvalue


@pytest.mark.parametrize("mean", [0.01, 1, 9.99, 10, 10.01, 25, 30, 35, 1e3, 1e8, 1e15])
def test_poisson_on_each_side_of_each_cut_off(mean):
    assert poisson_fit(poissons(stream(), float(mean)), mean) > 1e-5


def test_that_fit_catches_a_mean_one_percent_off():
    assert poisson_fit(poissons(stream(), 10.1), 10) < 1e-5


@pytest.mark.parametrize("mean", [0.0, -1.0, np.nan])
def test_poisson_returns_for_a_mean_that_is_none(mean):
    assert not poissons(stream(), mean).any()


@pytest.mark.parametrize(
    ("family", "shape", "law"),
    [
        *((samplers.GAMMA, shape, stats.gamma) for shape in (0.2, 0.999, 1.0, 4.0, 500.0)),
        *((samplers.WEIBULL, shape, stats.weibull_min) for shape in (0.5, 2.5)),
        (samplers.LOGNORMAL, 0.7, stats.lognorm),
    ],
)
def test_waiting_times(family, shape, law):
    sample = waits(stream(), family, shape, 3.0)
    assert stats.kstest(sample, law(shape, scale=3).cdf).pvalue > 1e-5
    assert stats.kstest(sample, law(shape, scale=3.3).cdf).pvalue < 1e-5


def test_the_logarithm_is_good_to_double_precision():
    points = np.concatenate(
        [uniforms(stream(), SIZE), 2.0 ** -np.arange(1, 54), 1 - 2.0 ** -np.arange(1, 54)]
    )
    assert np.max(np.abs(minus_logs(points) / -np.log(points) - 1)) < 3 * np.finfo(float).eps


def test_the_generator_is_xoshiro256_plus():
    words, expected, mask = stream().view(np.uint64).tolist(), [], 2**64 - 1
    for _ in range(50):
        expected.append(((((words[0] + words[3]) & mask) >> 12) + 0.5) / 2**52)
        shifted = words[1] << 17 & mask
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            words[target] ^= words[source]
        words[2] ^= shifted
        words[3] = (words[3] << 45 & mask) | words[3] >> 19
    assert uniforms(stream(), 50).tolist() == expected


def test_neighbouring_replicates_and_seeds_are_unrelated():
    def first_draws(seed):
        return np.array(
            [uniforms(column.copy(), 1)[0] for column in streams(seed, (), 0, 20_000).T]
        )

    one, two = first_draws(1), first_draws(2)
    assert stats.kstest(one, "uniform").pvalue > 1e-5
    for a, b in ((one[1:], one[:-1]), (one, two), (one[1:], two[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4.5 / np.sqrt(len(a))
