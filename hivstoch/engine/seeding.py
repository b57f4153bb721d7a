"""One random stream for each replicate, fixed by the seed and the replicate's number alone."""

import hashlib
import secrets

import numpy as np

# The first number of a `purpose`, which keeps the draws of different tasks unrelated. A plain run
# has the purpose (). Changing a value changes seeded results.
SPLITTING, VALIDATION, SWEEP_DESIGN, PRIOR, LIKELIHOOD, FIT = 100, 200, 300, 400, 500, 600

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def new_seed() -> int:
    """Return a random seed, short enough to retype and for any JSON reader to hold exactly."""
    return secrets.randbelow(10**12)


def horizon_purpose(stage: int) -> tuple[int, ...]:
    """Return the purpose of a run's continuation to its `stage`th longer horizon; 0 is the run."""
    return (stage,) if stage else ()


def streams(seed: int, purpose: tuple[int, ...], first: int, count: int) -> np.ndarray:
    """Return the generator's state for replicates first, first + 1, ...: four rows of doubles.

    Replicate k's words are term k of four SplitMix64 sequences, whose keys are hashed from the
    seed. Each `purpose` gives an unrelated family of streams.
    """
    keys = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(4, np.uint64)
    words = keys[:, None] + np.arange(first, first + count, dtype=np.uint64) * _GOLDEN
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return (words ^ (words >> np.uint64(31))).view(np.float64)


def prior_shares(seed: int, name: str, first: int, count: int) -> np.ndarray:
    """Return a uniform draw for each of some replicates, from this name's own sequence."""
    words = np.frombuffer(hashlib.sha256(name.encode()).digest()[:16], "<u4").tolist()
    bits = streams(seed, (PRIOR, *words), first, count)[0].view(np.uint64)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
