"""A Hypothesis state machine: a shop's desk, its ERP and its operator act on a real service in any order.

It keeps its own books of what is on the shelf and what was promised, and after every step holds that no unit
is promised twice or withheld, and that a warm worker answers as a new one. An erasure must change nothing
else. `faults` runs it long, and the tests run it short. It empties the service's database, to restore it.
"""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from io import BytesIO
from typing import Any, Literal
from uuid import UUID, uuid4

import httpx
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from app.services.backend import Backend
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.twins.twins import require_twin
from app.store.backups import restore_backup, write_backup
from app.store.database import DATABASE_AWAY
from app.store.jobs.jobs import add_job
from app.store.schema import all_tables

Json = dict[str, Any]
Status = Literal["open", "on_hold", "cancelled", "packed"]

_PRODUCTS = ("Bolt", "Nut")
_NAMES = st.sampled_from(["Bolt", "May", "Ann", "Acme"])
"""For customers and orders. Most also mean something else: a product, a month, the packer."""
_LINES = st.fixed_dictionaries({"product": st.sampled_from(_PRODUCTS), "quantity": st.integers(1, 2)})
_CHOICE = st.integers(0, 7)
_HOUR, _BEGINNING = timedelta(hours=1), datetime(2025, 5, 5, 6, tzinfo=UTC)
_RECEIPT_AT, _LONG_AFTER = "2026-05-01T00:00:00Z", "2027-05-01T00:00:00Z"


@dataclass
class _Order:
    line: Json
    customer: str
    status: Status = "open"
    is_promised: bool = False
    """It was committed as in stock, and has not been cancelled since."""
    is_reported: bool = False
    may_give_way: bool = False
    """Unless it is promised: it was listed for a later day, or may not leave before the receipt."""


@dataclass
class _Books:
    """The truth, as the shop knows it."""

    now: datetime = _BEGINNING
    packing_hours: int = 0
    shelf: Counter[str] = field(default_factory=Counter)
    orders: dict[str, _Order] = field(default_factory=dict)
    ids: set[str] = field(default_factory=set)
    """With those of erased orders."""
    just_packed: set[str] = field(default_factory=set)
    """No stock position or snapshot has confirmed it yet."""

    def having(self, *statuses: Status) -> list[str]:
        return [name for name, order in self.orders.items() if order.status in statuses]

    def needed_by(self, names: Iterable[str]) -> Counter[str]:
        lines = (self.orders[name].line for name in names)
        return sum((Counter({line["product"]: line["quantity"]}) for line in lines), Counter())

    def add(self, wish: str, order: _Order) -> str:
        name = f"{wish}-{len(self.ids)}" if wish in self.ids else wish
        self.ids.add(name)
        self.orders[name] = order
        return name


class Shop(RuleBasedStateMachine):
    def __init__(
        self, client: httpx.Client, backend: Backend, has_workers: bool, steps: Counter[str]
    ) -> None:
        super().__init__()
        self.client, self.backend, self.has_workers, self.steps = client, backend, has_workers, steps
        self.twin, self.books = uuid4().hex, _Books()
        self.saved: tuple[BytesIO, _Books]

    def send(self, method: str, path: str, **request: Any) -> Json:
        response = self.client.request(method, f"/v1/twins/{self.twin}{path}", **request)
        assert response.is_success, response.text
        return dict(response.json())

    def job(self, path: str, params: Json | None = None, **request: Any) -> Json:
        job_id = self.send("POST", path, params={"wait": 0, **(params or {})}, **request)["id"]
        if not self.has_workers:
            attempt_job(self.backend, UUID(job_id), JOB_KINDS)
        return self.result_of(job_id)

    def result_of(self, job_id: object) -> Json:
        while not (job := self.client.get(f"/v1/jobs/{job_id}?wait=60").json())["ended_at"]:
            pass
        assert job["status"] == "succeeded", job
        return dict(job["result"])

    def tick(self) -> str:
        self.books.now += _HOUR
        return self.books.now.isoformat()

    def other_work(self, at: str) -> None:
        """An order that needs no stock, whose event moves the twin's present."""
        self.send("PUT", f"/orders/other-{self.books.now:%j%H}/events", json={"events": [_packing(at)]})

    def some(self, choice: int, *statuses: Status) -> tuple[str, _Order]:
        names = self.books.having(*statuses)
        return (name := names[choice % len(names)]), self.books.orders[name]

    @initialize(
        bolts=st.integers(1, 3), nuts=st.integers(1, 3), first=st.lists(_LINES, min_size=1, max_size=3)
    )
    def open_shop(self, bolts: int, nuts: int, first: list[Json]) -> None:
        """With commits, since Hypothesis leaves some rules out of each run."""
        self.send("PUT", "", json={"clock": "replay"})
        self.change_model(1)
        self.count_stock(bolts, nuts)
        for line in first:
            self.commit("Bolt", "May", line, "now")
        self.back_up()

    @rule(hours=st.sampled_from([2, 100]))
    def change_model(self, hours: int) -> None:
        self.books.packing_hours = hours
        duration = {"type": "fixed", "value": f"PT{hours}H"}
        pack = {"id": "Pack", "type": "task", "agents": ["Ann"], "duration": duration, "needs_stock": True}
        nodes = [{"id": "start", "type": "start"}, pack, {"id": "end", "type": "end"}]
        edges = [{"from": "start", "to": "Pack"}, {"from": "Pack", "to": "end"}]
        self.send("PUT", "/model", json={"nodes": nodes, "edges": edges, "agents": [{"id": "Ann"}]})

    @rule(bolts=st.integers(0, 1), nuts=st.integers(0, 1))
    def count_stock(self, bolts: int, nuts: int) -> None:
        """After a delivery of these."""
        self.books.shelf.update(Bolt=bolts, Nut=nuts)
        self.books.just_packed.clear()
        receipts = [{"quantity": 1000, "expected_at": _RECEIPT_AT}]
        products = [{"product": p, "on_hand": self.books.shelf[p], "receipts": receipts} for p in _PRODUCTS]
        self.send("POST", "/stock", json={"as_of": self.tick(), "products": products})

    @rule(wish=_NAMES, customer=_NAMES, line=_LINES, when=st.sampled_from(["now", "ahead", "in error"]))
    def commit(self, wish: str, customer: str, line: Json, when: str) -> None:
        """`in error`: while a wrong date in an event has moved the present on. It is then corrected."""
        name = self.books.add(wish, order := _Order(line, customer))
        request = {"order": {"id": name, "customer": customer, "lines": [line]}, "commit": True}
        if when == "in error":
            self.other_work((self.books.now + 30 * _HOUR).isoformat())
        elif when == "ahead":  # one before another's is refused
            dates = [self.books.now.isoformat(), *(p["as_of"] for p in self.promises())]
            request["as_of"] = (max(map(datetime.fromisoformat, dates)) + _HOUR / 6).isoformat()
        quote = self.job("/quotes", json=request | {"replications": 2, "explain": False})
        assert quote["committed"]
        order.is_promised = quote["stock"]["in_stock"]
        self.steps["commits_in_stock" if order.is_promised else "commits_short"] += 1
        if when == "in error":
            self.other_work(self.books.now.isoformat())

    def promises(self) -> list[Json]:
        return list(self.send("GET", "/promises", params={"as_of": _LONG_AFTER})["promises"])

    @precondition(lambda self: self.books.having("open", "on_hold", "cancelled"))
    @rule(choice=_CHOICE, status=st.sampled_from(["cancelled", "on_hold", "open"]))
    def change_status(self, choice: int, status: Status) -> None:
        name, order = self.some(choice, "open", "on_hold", "cancelled")
        self.send("PATCH", f"/orders/{name}", json={"status": status})
        order.status, order.is_promised = status, order.is_promised and status != "cancelled"

    @rule(
        new=st.none() | st.tuples(_NAMES, _NAMES, _LINES, st.sampled_from([None, _LONG_AFTER])),
        days=st.sampled_from([-1, 0, 1]),
        reports_commits=st.booleans(),
        as_file=st.booleans(),
    )
    def list_open_orders(
        self, new: tuple[str, str, Json, str | None] | None, days: int, reports_commits: bool, as_file: bool
    ) -> None:
        """The ERP lists them newest first, all released at one midnight, and may have taken one itself."""
        books, as_of = self.books, self.tick()
        day, listed = (books.now + timedelta(days)).date().isoformat(), list[Json]()
        if new:
            wish, customer, line, earliest_at = new
            name = books.add(wish, _Order(line, customer, is_reported=True, may_give_way=bool(earliest_at)))
            terms = {"id": name, "customer": customer, "lines": [line], "earliest_at": earliest_at}
            self.send("POST", "/arrivals", json={"orders": [terms | {"released_at": as_of}]})
        for name in reversed(books.having("open", "on_hold")):
            books.orders[name].is_reported |= reports_commits
            if books.orders[name].is_reported:
                books.orders[name].may_give_way |= days > 0
                listed.append({"id": name, "released_at": f"{day}T00:00:00Z"})
        if as_file and listed:
            table = "".join(["order_id,released_at\n", *(f"{order['id']},{day}\n" for order in listed)])
            self.job("/snapshots/imports", {"as_of": as_of}, content=table)
        else:
            self.send("POST", "/snapshots", json={"as_of": as_of, "orders": listed})
        books.just_packed.clear()

    @precondition(lambda self: self.books.having("open"))
    @rule(choice=_CHOICE)
    def import_packing(self, choice: int) -> None:
        name, order = self.some(choice, "open")
        quote = self.job("/quotes", json={"order": {"id": name}, "record": False, "replications": 2})
        if quote["stock"]["in_stock"]:
            self.job("/imports", content=f"order_id,activity,completed_at\n{name},Pack,{self.tick()}\n")
            self.books.shelf.subtract(self.books.needed_by([name]))
            self.books.just_packed.add(name)
            order.status = "packed"

    @precondition(lambda self: self.books.just_packed)
    @rule()
    def take_packing_back(self) -> None:
        self.books.just_packed.remove(name := min(self.books.just_packed))
        self.send("PUT", f"/orders/{name}/events", json={"events": []})
        self.books.shelf.update(self.books.needed_by([name]))
        self.books.orders[name].status = "open"

    @precondition(lambda self: self.books.orders)
    @rule(choice=_CHOICE, whole_order=st.booleans())
    def erase(self, choice: int, whole_order: bool) -> None:
        name, order = self.some(choice, "open", "on_hold", "cancelled", "packed")
        self.other_work(self.tick())
        expected = self.stored()
        if whole_order:
            self.send("DELETE", f"/orders/{name}")
            del expected["orders"][name], self.books.orders[name]
            self.books.just_packed.discard(name)
        else:
            alias = self.send("POST", "/erasures", json={"customer": order.customer})["alias"]
            for each in expected["orders"].values():
                each["customer"] = alias if each["customer"] == order.customer else each["customer"]
        assert (found := self.stored()) == expected, f"an erasure left {found}, and not {expected}"
        self.steps["erasures"] += 1

    def stored(self) -> Json:
        orders = self.send("GET", "/orders", params={"limit": 1000})["orders"]
        on_hand = {p["product"]: p["on_hand"] for p in self.send("GET", "/stock/availability")["products"]}
        documents = {path: self.send("GET", path) for path in ("/stock", "/model")}
        return {"orders": {order["id"]: order for order in orders}, "on_hand": on_hand, **documents}

    @precondition(lambda self: self.books.now > self.saved[1].now + _HOUR)
    @rule()
    def back_up(self) -> None:
        write_backup(self.backend.engine, file := BytesIO())
        self.saved = file, deepcopy(self.books)

    @precondition(lambda self: self.books != self.saved[1])
    @rule(hours=st.sampled_from([None, 2, 100]))
    def restore(self, hours: int | None) -> None:
        """Under the running service. A model that follows may get the number of one that is lost."""
        for is_last in (False, False, True):  # locking every table may deadlock with a periodic duty
            with suppress(*(() if is_last else DATABASE_AWAY)):
                with self.backend.engine.begin() as db:
                    db.exec_driver_sql(f"TRUNCATE {', '.join(all_tables().tables)}")
                restore_backup(self.backend.engine, self.saved[0])
                break
        self.books = deepcopy(self.saved[1])
        self.steps["restores"] += 1
        if hours:
            self.change_model(hours)

    @invariant()
    def answers_are_true(self) -> None:
        books, waiting = self.books, self.books.having("open", "on_hold")
        new = [{"id": f"one more {name}", "lines": [{"product": name}]} for name in _PRODUCTS]
        request = {"orders": [*({"id": name} for name in waiting), *new], "record": False, "replications": 2}
        answer = self.job("/batch-quotes", json=request)
        assert answer == self.answer_of_a_new_worker(request), "a warm worker answers otherwise"
        assert all(quote["stock"] for quote in answer["quotes"]), "an order or its lines are lost"
        in_stock = {quote["order_id"] for quote in answer["quotes"] if quote["stock"]["in_stock"]}
        promised = [name for name in waiting if books.orders[name].is_promised]
        assert books.needed_by(promised) <= books.shelf, "a unit is promised twice"
        assert in_stock.issuperset(promised), "a commit has lost its unit"
        told = books.needed_by([name for name in waiting if name in in_stock])
        firm = books.needed_by(
            {*promised, *(n for n in waiting if n in in_stock and not books.orders[n].may_give_way)}
        )
        assert told <= books.shelf, "two orders are told of the same unit"
        for name in _PRODUCTS:
            if f"one more {name}" in in_stock:
                assert firm[name] < books.shelf[name], "a new order is told of another's unit"
            else:
                assert books.needed_by(waiting)[name] >= books.shelf[name], "a free unit is withheld"
        self.steps["steps"] += 1

    def answer_of_a_new_worker(self, request: Json) -> Json:
        """What a process has read from the database, it keeps for each `Backend`."""
        kind = JOB_KINDS["batch_quote"]
        with closing(Backend(self.backend.settings)) as new:
            with new.engine.begin() as db:
                twin, document = require_twin(db, self.twin), kind.request(**request).model_dump_json()
                job, _ = add_job(db, twin.id, kind.name, "unserved", document, None, None)
            attempt_job(new, job.id, JOB_KINDS)
        return self.result_of(job.id)

    def teardown(self) -> None:
        self.client.delete(f"/v1/twins/{self.twin}")


def _packing(at: str) -> Json:
    return {"activity": "Pack", "completed_at": at}


def explore(
    client: httpx.Client, backend: Backend, *, has_workers: bool, runs: int, steps: int, from_seed: int = 0
) -> Counter[str]:
    """Counts what was tried. The first fault raises an `AssertionError` with the steps that led to it."""
    tried = Counter[str]()
    chosen = settings(
        max_examples=runs,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking would take hours
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    shop = seed(from_seed)(lambda: Shop(client, backend, has_workers, tried))
    run_state_machine_as_test(shop, settings=chosen)  # type: ignore[arg-type]
    return tried
