"""Loads, saves and clears the contents of a twin's built-in ERP."""

from collections import Counter
from functools import cache, partial

from sqlalchemy import Connection

from app.core.fields import Document
from app.erp.books import Books
from app.services.backend import Backend
from app.services.problems import NotYet
from app.services.twins.twins import require_twin
from app.store import erp
from app.store.twins.twins import Twin


class BooksView(Document):
    objects: dict[str, int]
    """How many there are of each type."""
    events: int


def open_books(db: Connection, twin: Twin) -> Books:
    return Books(cache(partial(erp.find_object, db, twin.id)), Counter(erp.count_entries(db, twin.id)))


def save_books(db: Connection, twin: Twin, books: Books) -> None:
    erp.save_objects(db, twin.id, books.objects.values())
    erp.save_events(db, twin.id, enumerate(books.events, books.counts["event"] - len(books.events) + 1))


def read_books(backend: Backend, twin_name: str) -> BooksView:
    with backend.engine.begin() as db:
        return _view(db, require_twin(db, twin_name))


def clear_books(backend: Backend, twin_name: str) -> BooksView:
    """Empties the built-in ERP, and returns the counts of what it held."""
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        if not erp.try_lock_erp(db, twin.id, "built-in"):
            raise NotYet("a run on the built-in ERP is under way; wait for its end, or cancel it")
        view = _view(db, twin)
        erp.drop_books(db, twin.id)
        erp.drop_outcomes(db, twin.id, "built-in")
    return view


def _view(db: Connection, twin: Twin) -> BooksView:
    counts = erp.count_entries(db, twin.id)
    return BooksView(events=counts.pop("event"), objects=dict(sorted(counts.items())))
