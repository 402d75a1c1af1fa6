"""Examples 4 and 5 of Perez, Wassick and Grossmann (2022) on the order-to-cash sample, and memory.

The paper's task durations are not published, so its margins are comparable and its dollars are not.

Example 4. Two days are simulated from empty, and then the second loader is lost. Nobody comes (disruption),
or two days later one like them (restore) or two (invest). Five streams of orders are each run 30 times for
five days; that length is ours. `restore_gain` has a 95% interval over the five streams, which are the
independent samples. `study_seconds` covers all of it, once the kernel is loaded.

Example 5. Orders come every 45 minutes, are worth 0 to 1,000 and have no dates. The history is 800 weeks.
The quotes are for the first moment in it with one low, one medium and five high value orders open.
For `quote_coverage`, ten SimPy runs are each stopped at every sixth arrival, 120 times. The order is quoted
from the state that an observer would see, with another seed, and the run then goes on.

`memory_growth` is the peak of traced memory in a comparison of 25,600 replications, over that of 6,400.
"""

import tracemalloc
from dataclasses import replace
from datetime import UTC, datetime
from time import perf_counter

import numpy as np

from app.analysis import Comparison, ComparisonRequest, QuoteRequest, compare, quote, warm_up
from app.core.compilation import Rows
from app.core.fields import DAY, HOUR, MINUTE, WEEK
from app.core.statistics import estimate
from app.examples import example_model
from app.process.distributions import Exponential, Uniform
from app.process.model import Arrivals, Model
from app.process.orders import OrderTerms
from app.process.state import OpenOrder, State
from app.simulation import Kernel, Run, Scenario, set_up
from app.simulation.tables import DONE
from benchmarks import Figures

_EMPTY = State(datetime(2026, 1, 5, tzinfo=UTC))
_STREAMS, _RUNS, _DAYS = 5, 30, 5
_WORLDS, _QUOTED = 10, range(30, 750, 6)

_TABLE_2 = {  # profit, on-time share, fulfilled share
    "baseline": (174_000, 0.513, 0.747),
    "disruption": (124_000, 0.333, 0.551),
    "restore": (147_000, 0.403, 0.65),
    "invest": (148_000, 0.411, 0.656),
}
_TABLE_3 = {  # an order's value; mean hours in the history, and by the twin
    "low": (250, 10, 6.6),
    "medium": (500, 5.8, 4.1),
    "high": (750, 4.3, 3.7),
}


def run() -> Figures:
    warm_up()
    model = example_model("order-to-cash")
    assert model.arrivals
    arrivals = Arrivals(
        interarrival=Exponential(mean=45 * MINUTE),
        classes=model.arrivals.classes,
        value=Uniform(min=0, max=1000),
    )
    undated = model.replace(arrivals=arrivals)
    return _example_4(model) | _example_5(undated) | _coverage(undated) | _memory(model)


def _example_4(model: Model) -> Figures:
    began = perf_counter()
    first_days = Run(set_up(Scenario(model, _EMPTY, 2 * DAY)))
    first_days.advance_to(2 * DAY)
    studies = [_mitigations(model, first_days.state(), stream) for stream in range(1, _STREAMS + 1)]
    figures: Figures = {"study_seconds": perf_counter() - began}
    for index, (name, printed) in enumerate(_TABLE_2.items()):
        for measure, in_paper in zip(("profit", "on_time_share", "fulfilled_share"), printed, strict=True):
            means = [getattr(study.scenarios[index], measure).mean for study in studies]
            figures |= {f"{name}_{measure}": float(np.mean(means)), f"paper_{name}_{measure}": in_paper}
    gain = estimate(np.array([s.scenarios[2].profit.mean - s.scenarios[1].profit.mean for s in studies]))
    return figures | {
        "restore_gain": gain.mean,
        "restore_gain_low": gain.low,
        "restore_gain_high": gain.high,
        "paper_restore_gain": _TABLE_2["restore"][0] - _TABLE_2["disruption"][0],
    }


def _mitigations(model: Model, state: State, stream: int) -> Comparison:
    """The stream's orders are fixed, so only the durations differ from run to run."""
    drawn = Kernel(set_up(Scenario(model, State(state.as_of), _DAYS * DAY, stream)), tracing=True).trace(0)
    coming = (OpenOrder(order.model_copy(update={"id": f"new {order.id}"})) for order in drawn.orders())
    loss = {"type": "agent_out", "agent": "loader-2"}

    def hire(name: str) -> dict[str, object]:
        return {"type": "agent_added", "agent": "loader-2", "id": name, "start": 2 * DAY}

    scenarios = [
        {"name": "disruption", "changes": [loss]},
        {"name": "restore", "changes": [loss, hire("loader-3")]},
        {"name": "invest", "changes": [loss, hire("loader-3"), hire("loader-4")]},
    ]
    request = {"scenarios": scenarios, "horizon": _DAYS * DAY, "replications": _RUNS, "seed": stream}
    known = replace(state, orders=(*state.orders, *coming))
    return compare(model.replace(arrivals=None), known, ComparisonRequest.model_validate(request))


def _band(exits: Rows) -> Rows:
    return np.digitize(exits["due_profit"], [1000 / 3, 2000 / 3])


def _example_5(model: Model) -> Figures:
    setup = set_up(Scenario(model, _EMPTY, 11 * WEEK, arrivals_until=10 * WEEK))
    kernel = Kernel(setup, tracing=True)
    periods = [np.sort(kernel.trace(period).exits, order="released_at") for period in range(80)]
    history = np.concatenate(periods)
    hours = (history["ended_at"] - history["released_at"]) / HOUR
    period, moment = next(
        (period, at)
        for period, exits in enumerate(periods)
        for at in exits["released_at"]
        if sorted(_band(exits[(exits["released_at"] < at) & (at < exits["ended_at"])])) == [0, 1, *[2] * 5]
    )
    past = Run(setup, period)
    past.advance_to(moment - 0.001)
    figures: Figures = {"history_hours": float(hours.mean()), "history_std_hours": float(hours.std())}
    for band, (name, (value, history_in_paper, twin_in_paper)) in enumerate(_TABLE_3.items()):
        own = hours[_band(history) == band]
        twin = quote(model, past.state(), QuoteRequest(order=OrderTerms(profit=value))).lead_time_seconds
        figures |= {
            f"{name}_quote_hours": twin.mean / HOUR,
            f"{name}_quote_std_hours": twin.std / HOUR,
            f"{name}_history_hours": float(own.mean()),
            f"{name}_history_std_hours": float(own.std()),
            f"paper_{name}_quote_hours": twin_in_paper,
            f"paper_{name}_history_hours": history_in_paper,
        }
    return figures


def _coverage(model: Model) -> Figures:
    setup, kept = set_up(Scenario(model, _EMPTY, 27 * DAY)), list[bool]()
    for number in range(_WORLDS):
        # Both engines draw the same arrivals, so the kernel tells when to stop the SimPy run.
        releases = np.sort(Kernel(setup, tracing=True).trace(number).exits["released_at"])
        world, promises = Run(setup, number), {}
        for serial in _QUOTED:
            world.advance_to(releases[serial])
            order = OrderTerms(id=setup.order_id(serial))
            request = QuoteRequest(order=order, seed=1000 * number + serial)
            promises[serial] = quote(model, world.state(), request).promise_at
        exits = np.sort(world.finish().exits, order="order")
        for serial, promise in promises.items():
            is_done = exits["outcome"][serial] == DONE
            kept.append(bool(is_done and promise and setup.instant(exits["ended_at"][serial]) <= promise))
    return {"quotes": len(kept), "quote_coverage": float(np.mean(kept))}


def _memory(model: Model) -> Figures:
    def peak(replications: int) -> float:
        tracemalloc.start()
        compare(model, _EMPTY, ComparisonRequest(policies=("D",), horizon=DAY, replications=replications))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most / 2**20

    few, many = peak(6_400), peak(25_600)
    return {"memory_mb": many, "memory_growth": many / few}
