"""Counter-based random numbers (SplitMix64), which give scenarios common random numbers.

A draw is a hash of what it is for.

Nothing is consumed, so a draw does not depend on the draws before it. Both engines therefore see the same
numbers, scenarios share them, and replications can run on any thread in any order.
"""

from hashlib import blake2b

import numpy as np

from app.core.compilation import shared

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def key_of(name: str) -> int:
    """A 64-bit hash of a name. It stays the same whatever else is added to the model or the state."""
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest(), signed=True)


@shared
def subkey(key: int, counter: int) -> int:
    """The SplitMix64 output at `counter` steps from `key`."""
    bits = np.uint64(key) + np.uint64(counter) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@shared
def uniform(key: int, counter: int) -> float:
    """The uniform random number for `key` and `counter`, strictly between 0 and 1."""
    return ((subkey(key, counter) & (2**52 - 1)) + 0.5) * 2.0**-52
