"""A small twin's quote beside other twins' work, as a multiple of its idle time, and how soon a job stops.

Each load gets a head start, and is cancelled once the quotes are timed.
"""

import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from statistics import median
from threading import Event
from typing import Any

from app.services.backend import Backend
from app.services.twins.twins import require_twin
from app.store.twins.twins import lock_twin
from benchmarks import Figures
from benchmarks.serving import Served, serving
from benchmarks.stocking import MODEL, await_closures, milliseconds, new_instant, past_events, stock

_TRIALS, _CLIENTS, _TWINS = 10, 8, 10
_LONG = {"replications": 100_000}
_Post = tuple[str, str, dict[str, Any]]
_LOADS: dict[str, list[_Post]] = {
    "three_long_quotes": [("crowded", "quotes", _LONG)] * 3,
    "long_quotes_of_ten_twins": [(f"other-{n}", "quotes", _LONG) for n in range(_TWINS)],
    "batch_quotes": [("crowded", "batch-quotes", _LONG | {"replications": 20_000, "orders": [{}] * 50})] * 2,
}


def run() -> Figures:
    past = past_events()
    with serving(workers=2) as served, closing(Backend(served.service.settings)) as backend:
        stock(served, "small", past, open_orders=30)
        stock(served, "crowded", past, open_orders=300)
        for number in range(_TWINS):
            served.client.put(f"/v1/twins/other-{number}").raise_for_status()
            served.client.put(f"/v1/twins/other-{number}/model", json=MODEL.model_dump(mode="json"))
        await_closures(backend)
        _quotes(served)
        idle, times, stopping = median(_quotes(served)), {}, dict[str, float]()
        for name, posts in _LOADS.items():
            with _posted(served, posts, partial(stopping.__setitem__, name)):
                times[name] = _quotes(served)
        with _flooded(served):
            times["a_flood_of_quotes"] = _quotes(served)
        name, commits = "commits_to_a_locked_twin", [("crowded", "quotes", {"commit": True})] * 3
        with _locked(backend), _posted(served, commits, partial(stopping.__setitem__, name)):
            times[name] = _quotes(served)
    figures: Figures = {"idle_quote_ms": idle, "slowest_cancellation_seconds": max(stopping.values())}
    figures |= {f"seconds_to_cancel_{name}": seconds for name, seconds in stopping.items()}
    for name, took in times.items():
        figures |= {f"ratio_beside_{name}": median(took) / idle, f"worst_beside_{name}": max(took) / idle}
    return figures


def _quotes(served: Served) -> list[float]:
    return [milliseconds(lambda: served.job("small", "quotes", json=new_instant())) for _ in range(_TRIALS)]


@contextmanager
def _posted(served: Served, posts: list[_Post], note: Callable[[float], object]) -> Iterator[None]:
    """Notes the seconds from the last cancellation until the metrics show no running job."""
    client = served.client
    jobs = [
        client.post(f"/v1/twins/{twin}/{route}?wait=0", json=body).raise_for_status().headers["Location"]
        for twin, route, body in posts
    ]
    time.sleep(2)
    yield
    for job in reversed(jobs):
        client.delete(job).raise_for_status()
    began = time.perf_counter()
    while re.search(r"^ordertwin_jobs_running\S* [1-9]", client.get("/metrics").text, re.MULTILINE):
        time.sleep(0.05)
    note(time.perf_counter() - began)


@contextmanager
def _flooded(served: Served) -> Iterator[None]:
    done = Event()

    def ask() -> None:
        while not done.is_set():
            served.job("crowded", "quotes", json=new_instant())

    with ThreadPoolExecutor(_CLIENTS) as pool:
        clients = [pool.submit(ask) for _ in range(_CLIENTS)]
        try:
            time.sleep(1)
            yield
        finally:
            done.set()
    for client in clients:
        client.result()


@contextmanager
def _locked(backend: Backend) -> Iterator[None]:
    """As during a long import."""
    with backend.engine.begin() as db:
        lock_twin(db, require_twin(db, "crowded").id)
        yield
