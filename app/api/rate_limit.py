"""The rate limit: a token bucket for each API key, in this process's memory."""

from math import ceil
from time import monotonic

from app.services.limits import past_limit
from app.services.problems import TooMany
from app.settings import Settings


class RateLimiter:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._buckets: dict[str, tuple[float, float]] = {}

    def count(self, key_id: str) -> None:
        limit, now = self._settings.max_requests_per_minute, monotonic()
        tokens, counted_at = self._buckets.get(key_id, (limit, now))
        tokens = min(limit, tokens + (now - counted_at) * limit / 60)
        if tokens < 1:
            fact = f"key {key_id} sends too many requests a minute"
            detail = past_limit(self._settings, "max_requests_per_minute", fact, "slow down")
            raise TooMany(detail, retry_after=ceil((1 - tokens) * 60 / limit))
        self._buckets[key_id] = tokens - 1, now
