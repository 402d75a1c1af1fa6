"""Scaling out: the quotes a second of two single-core quote workers against one. Linux only.

Postgres and the broker run apart from the service, which knows them by their URLs. They, the API and the
clients share the cores with the workers, so on a machine with only two the ratio varies much.
"""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from app.runtime.folders import run_folder, with_embedded_servers
from app.runtime.postgres import postgres_program
from app.runtime.supervisor import Supervisor, python_program
from app.runtime.valkey import valkey_program
from app.services.backend import Backend
from app.settings import Settings
from benchmarks import Figures
from benchmarks.data import NoData
from benchmarks.serving import Served, serving
from benchmarks.stocking import await_closures, new_instant, past_events, stock

_CLIENTS, _SECONDS = 8, 10


def run() -> Figures:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise NoData("it takes two cores")
    with (
        _servers() as (servers, urls),
        serving(database_url=urls.database_url, redis_url=urls.redis_url) as served,
        closing(Backend(served.service.settings)) as backend,
    ):
        stock(served, "usual", past_events(), open_orders=30)
        await_closures(backend)
        supervisor = served.service.supervisor
        parts = {"worker": supervisor.processes["The quote worker"], "api": supervisor.processes["The API"]}
        parts |= {name.lower(): process for name, process in servers.processes.items()}
        _pin(parts["worker"], cores[0])
        _throughput(served, 1)
        before = {name: _cpu_seconds(process) for name, process in parts.items()}
        quotes, one = _throughput(served, _SECONDS)
        costs = {name: _cpu_seconds(process) - before[name] for name, process in parts.items()}

        supervisor.start(python_program("Second", served.service.settings, "workers.worker", "quotes"))
        supervisor.wait_until(lambda: 'workers{queue="quotes"} 2' in served.client.get("/metrics").text)
        _pin(supervisor.processes["Second"], cores[1])
        _throughput(served, 1)
        _, two = _throughput(served, _SECONDS)
    figures: Figures = {"one_worker_quotes_a_second": one, "two_workers_quotes_a_second": two}
    figures["scaling_ratio"] = two / one
    return figures | {f"{name}_cpu_ms_a_quote": 1000 * cost / quotes for name, cost in costs.items()}


@contextmanager
def _servers() -> Iterator[tuple[Supervisor, Settings]]:
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(TemporaryDirectory(prefix="ordertwin-benchmark-")))
        supervisor, run = Supervisor(folder), cleanup.enter_context(run_folder(folder))
        cleanup.callback(supervisor.stop)
        supervisor.start(valkey_program(folder, run))
        supervisor.start(postgres_program(folder, run, cleanup))
        yield (
            supervisor,
            with_embedded_servers(Settings(data_dir=folder, database_url=None, redis_url=None), run),
        )


def _pin(process: psutil.Process, core: int) -> None:
    for thread in process.threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, {core})


def _cpu_seconds(process: psutil.Process) -> float:
    """With its children's, of which Postgres has one for each connection."""
    seconds = sum(process.cpu_times()[:4])
    for child in process.children():
        with suppress(psutil.NoSuchProcess):
            seconds += sum(child.cpu_times()[:2])
    return seconds


def _throughput(served: Served, seconds: float) -> tuple[int, float]:
    """How many quotes were answered, and how many a second."""
    began = time.perf_counter()

    def ask(_: int) -> int:
        answered = 0
        while time.perf_counter() - began < seconds:
            served.job("usual", "quotes", json=new_instant())
            answered += 1
        return answered

    with ThreadPoolExecutor(_CLIENTS) as pool:
        quotes = sum(pool.map(ask, range(_CLIENTS)))
    return quotes, quotes / (time.perf_counter() - began)
