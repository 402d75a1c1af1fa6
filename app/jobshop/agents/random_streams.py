"""Common random numbers: the streams of one replication, keyed by their purpose."""

from app.core.random_numbers import key_of, subkey, uniform
from app.process.distributions import Distribution, Fixed
from app.process.sampling import DistributionTable, draw, draw_remainder


class Stream:
    """Draws from one distribution for one purpose."""

    def __init__(self, key: int, distribution: Distribution) -> None:
        table = DistributionTable()
        table.add(distribution)
        rows, self._values = table.arrays()
        self._row, self._key, self._drawn = rows[0], key, 0
        self._fixed = distribution.value if isinstance(distribution, Fixed) else None

    def of(self, counter: int, spent: float = 0.0) -> float:
        """The draw with this number, or what is left of it after `spent`."""
        if spent:
            return draw_remainder(self._row, self._values, spent, uniform(self._key, counter))
        if self._fixed is not None:
            return self._fixed
        return draw(self._row, self._values, uniform(self._key, counter))

    def next(self, spent: float = 0.0) -> float:
        self._drawn += 1
        return self.of(self._drawn, spent)


class RandomStreams:
    """Runs that differ in fleet or demand see the same jobs with the same work, and the same breakdowns."""

    def __init__(self, seed: int, replication: int) -> None:
        self._key = subkey(subkey(seed, key_of("shop")), replication)

    def key(self, *purpose: str) -> int:
        return subkey(self._key, key_of("\0".join(purpose)))

    def stream(self, distribution: Distribution, *purpose: str) -> Stream:
        return Stream(self.key(*purpose), distribution)
