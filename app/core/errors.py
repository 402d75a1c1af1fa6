"""The errors that engines raise for invalid input."""

from collections.abc import Iterable
from difflib import get_close_matches


class InvalidInput(ValueError):
    """The message is shown to the user: it says what is wrong, where, and how to mend it."""


class UnclearColumns(InvalidInput):
    """A file's headers leave open which column is which."""

    def __init__(self, message: str, columns: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.columns = list(columns)


def unknown(kind: str, name: str, known: Iterable[str]) -> InvalidInput:
    """An error for a name that does not exist, with the nearest names that do."""
    nearest = get_close_matches(name, sorted(known), n=3, cutoff=0)
    hint = f"the nearest are {', '.join(map(repr, nearest))}" if nearest else "there are none"
    return InvalidInput(f"unknown {kind} {name!r}; {hint}")
