"""A synthetic event log, for the demo and for compiling everything before the first request."""

from datetime import UTC, datetime, timedelta

import polars as pl

from app.analysis.learning import learn
from app.analysis.promises.documents import QuoteRequest
from app.analysis.promises.quote import quote
from app.analysis.state_view import describe_state
from app.analysis.whatif.forecast import ForecastRequest, forecast
from app.core.fields import DAY
from app.discovery import live_state
from app.examples import example_model
from app.process.log import Log
from app.process.model import Model
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import State
from app.simulation import Kernel, Scenario, set_up


def sample_history(model: Model, *, until: datetime, days: float, seed: int = 0) -> tuple[Log, Snapshot]:
    """Simulates `days` from empty up to `until`. Returns the log, and a snapshot of the open orders."""
    start = State(until - timedelta(days=days))
    trace = Kernel(set_up(Scenario(model, start, days * DAY, seed)), tracing=True).trace(0)
    log, numbered = trace.log(), pl.col("order_id").str.replace("arrival", "SO")
    open_orders = (
        SnapshotOrder(**dict(order) | {"id": order.id.replace("arrival", "SO")})
        for order in trace.orders(only_open=True)
    )
    return (
        Log(log.events.with_columns(numbered), log.orders.with_columns(numbered)),
        Snapshot(as_of=until, orders=tuple(open_orders)),
    )


def warm_up() -> None:
    """Compiles, or loads from the cache, all that learning and quoting run."""
    now = datetime(2026, 1, 8, tzinfo=UTC)
    log, snapshot = sample_history(example_model("order-to-cash"), until=now, days=2)
    model = learn(log, as_of=now).model
    state = live_state(model, log, as_of=now, snapshot=snapshot)
    describe_state(model, state)
    quote(model, state, QuoteRequest(replications=2))
    forecast(model, state, ForecastRequest(replications=2))
