"""What stock adds to a quote's CPU time, with 10,000 products and 10,000 open orders.

Each order has three lines. Every product has a lead time and two receipts that may be late, and two fifths
of the orders wait for goods, as does the quoted one.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from random import Random
from time import process_time

from app.analysis import QuoteRequest, quote
from app.core.fields import DAY, HOUR
from app.discovery.estimation.stock_waits import with_stock_steps
from app.discovery.state.stock import with_stock
from app.examples import example_model
from app.process.distributions import Exponential, Lognormal
from app.process.log import Log
from app.process.orders import Order, OrderLine, OrderTerms
from app.process.state import OpenOrder, State
from app.process.stock.allocation import allocate
from app.process.stock.position import ProductStock, StockPosition, StockReceipt
from benchmarks import Figures

PRODUCTS = ORDERS = 10_000
NOW = datetime(2026, 1, 5, tzinfo=UTC)


def run() -> Figures:
    random, model = Random(0), example_model("three-stage")
    # The backlog takes about two weeks, so that receipts come while it is worked off.
    agents = [agent.model_copy(update={"count": 30 * agent.count}) for agent in model.agents]
    model = with_stock_steps(model.replace(agents=agents), [model.tasks[1].id])
    position = StockPosition(as_of=NOW, products=[_product(n, random) for n in range(PRODUCTS)])
    state = State(NOW, tuple(OpenOrder(_order(n, random)) for n in range(ORDERS)))
    shares = allocate(model, with_stock(model, state, position, Log())).shares.values()
    request = QuoteRequest(order=OrderTerms(lines=[OrderLine(product="P0", quantity=10_000)]))
    quote(model, with_stock(model, state, position, Log()), request.model_copy(update={"replications": 1}))
    plain = _cpu_seconds(lambda: quote(model, state, request))
    stocked = _cpu_seconds(lambda: quote(model, with_stock(model, state, position, Log()), request))
    return {
        "short_orders": sum(any(share.is_short for share in own) for own in shares),
        "seconds_without_stock": plain,
        "seconds_with_stock": stocked,
        "ratio": stocked / plain,
    }


def _product(number: int, random: Random) -> ProductStock:
    receipts = [
        StockReceipt(quantity=10, expected_at=NOW + timedelta(days=random.uniform(0, 10))) for _ in range(2)
    ]
    lead_time = random.randint(5, 15) * DAY
    return ProductStock(
        product=f"P{number}",
        on_hand=random.randint(0, 40),
        receipts=receipts,
        lead_time=Lognormal(mean=lead_time, std=lead_time / 4),
        receipt_delay=Exponential(mean=12 * HOUR),
    )


def _order(number: int, random: Random) -> Order:
    products = random.sample(range(PRODUCTS), 3)
    lines = [OrderLine(product=f"P{product}", quantity=random.randint(1, 4)) for product in products]
    return Order(id=f"SO-{number}", released_at=NOW - timedelta(seconds=ORDERS - number), lines=lines)


def _cpu_seconds(call: Callable[[], object]) -> float:
    began = process_time()
    call()
    return process_time() - began
