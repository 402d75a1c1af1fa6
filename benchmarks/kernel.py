"""Simulation throughput in completed tasks a second, against a hand-written SimPy model and Prosimos.

The kernel and SimPy take turns on the order-to-cash network, and the best of five rounds counts for each.
Prosimos runs on the loan model of the public data. Its lead times are set beside the kernel's as each tool
gives them, and then `alike`: the kernel gets Prosimos's arrivals, and Prosimos the kernel's choice of agent.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from time import perf_counter

import numpy as np
from scipy.stats import wasserstein_distance

from app.core.compilation import Floats
from app.core.fields import DAY, HOUR
from app.examples import example_model
from app.formats import read_bpmn
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.simulation import Kernel, Scenario, replicate, set_up
from app.simulation.tables import DONE
from benchmarks import Figures
from benchmarks.data import NoData, data_folder
from benchmarks.peers.plain_simpy import OrderToCash
from benchmarks.peers.prosimos import run_prosimos

_START = datetime(2026, 1, 5, tzinfo=UTC)
_ROUNDS, _DAYS, _REPLICATIONS, _CASES = 5, 100, 400, 5000


def run() -> Figures:
    model = example_model("order-to-cash")
    rounds = [[_simpy_rate(model), _kernel_rate(model, 1), _kernel_rate(model, 2)] for _ in range(_ROUNDS)]
    simpy, one, two = np.max(rounds, axis=0).tolist()
    figures: Figures = {
        "tasks_per_second": one,
        "simpy_tasks_per_second": simpy,
        "speedup_vs_simpy": one / simpy,
        "two_thread_speedup": two / one,
    }
    try:
        return figures | _against_prosimos()
    except NoData as reason:
        return figures | {"prosimos_skipped": str(reason)}


def _rate(work: Callable[[], int]) -> float:
    began = perf_counter()
    return work() / (perf_counter() - began)


def _kernel_rate(model: Model, threads: int) -> float:
    setup = set_up(Scenario(model, State(_START), _DAYS * DAY))
    replicate(setup, range(1))
    return _rate(lambda: int(replicate(setup, range(_REPLICATIONS), threads=threads).totals["tasks"].sum()))


def _simpy_rate(model: Model) -> float:
    peer = OrderToCash(model, seed=1)

    def work() -> int:
        peer.run(10 * _DAYS * DAY)
        return peer.tasks_done

    return _rate(work)


def _against_prosimos() -> Figures:
    files = data_folder() / "prosimos" / "loan.bpmn", data_folder() / "prosimos" / "loan.json"
    model, peer = read_bpmn(*files).model, run_prosimos(*files, _CASES, _START.isoformat())
    rate = max(_kernel_rate(model, 1) for _ in range(_ROUNDS))
    arrivals, ends = np.array(run_prosimos(*files, _CASES, _START.isoformat(), first_free=True).spans).T
    horizon = ends.max() - _START.timestamp() + 30 * DAY
    same = [Order(id=str(n), released_at=datetime.fromtimestamp(at, UTC)) for n, at in enumerate(arrivals)]
    lead_times = {
        "prosimos": np.diff(peer.spans).ravel(),
        "kernel": _lead_times(Scenario(model, State(_START), horizon)),
        "prosimos_alike": ends - arrivals,
        "kernel_alike": _lead_times(
            Scenario(model.replace(arrivals=None), State(_START, tuple(map(OpenOrder, same))), horizon)
        ),
    }
    figures: Figures = {
        "loan_tasks_per_second": rate,
        "prosimos_tasks_per_second": peer.tasks_per_second,
        "speedup_vs_prosimos": rate / peer.tasks_per_second,
    }
    for name, times in lead_times.items():
        figures[f"{name}_mean_hours"] = float(times.mean() / HOUR)
        figures |= {f"{name}_p{p}_hours": float(np.percentile(times, p) / HOUR) for p in (10, 50, 90)}
    for mark in ("", "_alike"):
        distance = wasserstein_distance(lead_times[f"kernel{mark}"], lead_times[f"prosimos{mark}"])
        figures[f"distance{mark}_hours"] = distance / HOUR
    return figures


def _lead_times(scenario: Scenario) -> Floats:
    kernel = Kernel(set_up(scenario), tracing=True)
    exits = np.concatenate([kernel.trace(replication).exits for replication in range(5)])
    return np.asarray((exits["ended_at"] - exits["released_at"])[exits["outcome"] == DONE])
