"""One random stream for each replicate, fixed by the seed and the replicate's number alone."""

import secrets

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def new_seed() -> int:
    """Short enough to retype, and for any JSON reader to hold exactly."""
    return secrets.randbelow(10**12)


def streams(seed: int, purpose: tuple[int, ...], first: int, count: int) -> np.ndarray:
    """The generator's four words, as the bits of doubles, for replicates first, first + 1, ...

    Each word is term k of a SplitMix64 sequence, and the four sequences start from separate keys
    that are hashed from the seed. Each `purpose` gives an unrelated family of streams.
    """
    keys = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(4, np.uint64)
    words = keys[:, None] + np.arange(first, first + count, dtype=np.uint64) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return (words ^ (words >> np.uint64(31))).view(np.float64)
