"""Shares the results of pure functions among threads, so that none is computed twice at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Lock
from typing import Generic, TypeVar

from app.core.cancellation import checkpoint

Value = TypeVar("Value")


class Same(Generic[Value]):
    """An immutable value as a key that is equal by identity, where it is too large to compare."""

    def __init__(self, value: Value) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def same_items(items: list[Value]) -> tuple[list[int], list[Value]]:
    """A key that is equal for the very same items. It holds them, so that their ids are not used again."""
    return list(map(id, items)), items


@dataclass(eq=False)
class _Entry(Generic[Value]):
    key: object
    values: list[Value] = field(default_factory=list)
    computing: Lock = field(default_factory=Lock)


class Memo(Generic[Value]):
    """Keeps the few values that were used last. Keys are compared with `==`, and need no hash."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, Lock()
        self._entries: list[_Entry[Value]] = []

    def get(self, key: object, compute: Callable[[], Value]) -> Value:
        """`key` must determine the value. Callers wait for one who computes it, and take over if it fails."""
        with self._lock:
            entry = next((each for each in self._entries if each.key == key), None) or _Entry(key)
            self._entries = [entry, *(each for each in self._entries if each is not entry)][: self._size]
        while not entry.values:
            if entry.computing.acquire(timeout=0.1):
                try:
                    entry.values = entry.values or [compute()]
                finally:
                    entry.computing.release()
            else:
                checkpoint()
        return entry.values[0]
