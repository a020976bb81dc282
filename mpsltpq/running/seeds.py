"""One independent random stream for each sample."""

import secrets
from typing import NamedTuple

import numpy as np

from ..checks import whole_number

# Seeds are stored as signed 64-bit integers.
_LARGEST_SEED = 2**63 - 1
CHECKED_EVERY = 4


class Draw(NamedTuple):
    """Which random state a sample starts from."""

    seed: int
    number: int

    @property
    def has_companions(self) -> bool:
        """One in four has, at places that shift, so that shards get their share of them."""
        return self.number % CHECKED_EVERY == self.number // CHECKED_EVERY % CHECKED_EVERY


def checked_seed(seed: object) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0, _LARGEST_SEED)


def sample_generator(seed: int, sample: int, stream: int = 0) -> np.random.Generator:
    """Depends on nothing else, so workers and the number of samples cannot change a sample."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, sample)))
