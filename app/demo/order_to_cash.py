"""Demo data: the order-to-cash process, with a simulated history that ends at the present."""

from datetime import UTC, datetime, timedelta

import polars as pl

from app.analysis import sample_history, warm_up
from app.demo import DEMO_TWIN
from app.demo.stock import STOCK_STEP, line_for, stock_for, with_lines
from app.discovery.estimation.stock_waits import with_stock_steps
from app.examples import example_model
from app.process.log import Log
from app.services.backend import Backend
from app.services.history.events import record_log, record_snapshot
from app.services.stock.positions import record_position
from app.services.twins.models import save_model
from app.services.twins.twins import require_twin
from app.store.twins.models import newest_version

_LONGEST_HISTORY, _SHORTEST_GAP = timedelta(days=30), timedelta(days=1)


def add_order_to_cash(backend: Backend) -> None:
    """A later start fills the time since the last one, unless the twin has been given another model."""
    now = datetime.now(UTC).replace(microsecond=0)
    model = with_stock_steps(example_model("order-to-cash"), [STOCK_STEP])
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        current = newest_version(db, twin.id)
    gap = now - twin.newest_data_at if twin.newest_data_at else _LONGEST_HISTORY
    is_users = current.origin != "sample" if current else twin.newest_data_at is not None
    if is_users or gap < _SHORTEST_GAP:
        return
    warm_up()
    log, snapshot = sample_history(model, until=now, days=min(gap, _LONGEST_HISTORY) / timedelta(days=1))
    mark = f"-{now:%y%m%d}" if current else ""  # each history numbers its orders from the same start
    marked = pl.col("order_id") + mark
    open_orders = tuple(
        order.model_copy(update={"id": order.id + mark, "lines": (line_for(order.id, order.order_class),)})
        for order in snapshot.orders
    )
    log = with_lines(log)
    supplied = set(log.events.filter(activity=model.node[STOCK_STEP].name).select(marked).to_series())
    with backend.engine.begin() as db:
        record_log(db, twin, Log(log.events.with_columns(marked), log.orders.with_columns(marked)))
        record_snapshot(db, twin, snapshot.model_copy(update={"orders": open_orders}))
        record_position(db, twin, stock_for((o for o in open_orders if o.id not in supplied), now))
        save_model(db, twin, model, "sample")
