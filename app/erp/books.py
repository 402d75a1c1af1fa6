"""The built-in ERP's object store (its books), and atomic transactions on it."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime

from app.erp.objects import FLOW, RESOURCE, ErpEvent, ErpObject
from app.erp.transactions import Commission, Omission, required
from app.erp.transformation import Execution

_LIVES = {
    "inquiry": ("open", "answered"),
    "quotation": ("open", "accepted", "rejected"),
    "order": ("open", "in delivery", "shipped", "invoiced", "paid", "cancelled"),
    "delivery": ("open", "packed", "shipped", "invoiced", "cancelled"),
    "invoice": ("open", "paid"),
}
"""The states of each document. It only ever moves to the right."""


@dataclass
class Books:
    """The changes of one run, on top of the objects that `fetch` finds from earlier runs."""

    fetch: Callable[[str], ErpObject | None] = lambda name: None
    counts: Counter[str] = field(default_factory=Counter)
    """How many objects of each type there are, and how many of type `event`."""
    objects: dict[str, ErpObject] = field(default_factory=dict)
    events: list[ErpEvent] = field(default_factory=list)

    def find(self, name: str) -> ErpObject | None:
        return self.objects.get(name) or self.fetch(name)


class Transaction:
    def __init__(self, books: Books, execution: Execution) -> None:
        self._books, self._execution = books, execution
        self._written: dict[str, ErpObject] = {}
        self._counts = books.counts.copy()

    @property
    def now(self) -> datetime:
        return self._execution.timestamp

    def master(self, kind: str, name: str) -> ErpObject:
        if found := self._books.find(f"{kind}:{name}"):
            return found
        raise Omission(f"there is no {kind} {name!r} in the master data")

    def document(self, kind: str, name: str | None, *states: str) -> ErpObject:
        """The document, if it is in one of these states. Too early is an omission, too late a commission."""
        found = self._books.find(required(name, kind))
        if found is None or found.type != kind:
            raise Omission(f"there is no {kind} {name!r}")
        state, life = found.get("state"), _LIVES[kind]
        if state not in states:
            refusal = Omission if life.index(state) < life.index(states[0]) else Commission
            raise refusal(
                f"{name} is {state}, but {self._execution.transaction} needs it {' or '.join(states)}"
            )
        return found

    def related(self, thing: ErpObject, kind: str) -> list[ErpObject]:
        found = (self._written.get(name) or self._books.find(name) for name in thing.related(kind))
        return list(filter(None, found))

    def create(self, kind: str, *related: ErpObject, **values: object) -> ErpObject:
        state = _LIVES[kind][0] if kind in _LIVES else None
        return self.write(ErpObject(id=self._next(kind), type=kind).linked(*related), state=state, **values)

    def write(self, thing: ErpObject, **values: object) -> ErpObject:
        if thing.attributes and self.now < (last := thing.attributes[-1].time):
            raise Commission(f"{thing.id} was last changed at {last.isoformat()}, and cannot be backdated")
        self._written[thing.id] = thing.changed(self.now, **values)
        return self._written[thing.id]

    def commit(self, **values: object) -> None:
        """The event names what was written and the documents that led to it, so it is part of their cases."""
        concerned = [source for thing in self._written.values() for source in self._flow_up_from(thing)]
        values = {RESOURCE: self._execution.resource} | values
        event = ErpEvent.of(self._next("event"), self._execution.transaction, self.now, values, concerned)
        self._books.events.append(event)
        self._books.objects |= self._written
        self._books.counts = self._counts

    def _next(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{kind}:{self._counts[kind]}"

    def _flow_up_from(self, thing: ErpObject) -> Iterator[ErpObject]:
        yield thing
        if thing.type in FLOW[1:]:
            for source in self.related(thing, FLOW[FLOW.index(thing.type) - 1]):
                yield from self._flow_up_from(source)
