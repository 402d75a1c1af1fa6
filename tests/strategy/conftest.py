import numpy as np
import pytest

from app.strategy.data import PlanningData
from app.strategy.history import history_of
from app.strategy.merging import merge


def _history(**sections):
    return history_of(merge(PlanningData(), PlanningData(**sections)).data)


def _random_history(seed, products=3, periods=10, utilisation=1.0):
    """Prices, capacities and lead times change on the way, and some products sell at a loss."""
    random = np.random.default_rng(seed)
    demand = random.gamma(4, 25, (products, periods)).round()
    capacity = 100 * products / utilisation / 3
    return _history(
        products=[
            {"product": f"P{n}", "period": period, "price": random.uniform(7, 14), "delivery_cost": 8}
            | {cost: random.uniform(0, 0.5) for cost in ("holding_cost", "backlog_cost", "wip_cost")}
            for n in range(products)
            for period in (1, 6)
        ],
        plants=[
            {"plant": name, "period": period, "capacity": capacity * random.uniform(0.7, 1.3)}
            | {"lead_time": int(random.integers(0, 4))}
            for name in "ABC"
            for period in (1, 5)
        ],
        estimates=[
            {"product": f"P{n}", "period": t + 1, "estimate": random.uniform(80, 120)}
            for n, t in np.ndindex(demand.shape)
        ],
        snapshots=[
            {"product": f"P{n}", "period": t + 1, "demand": demand[n, t]}
            | dict(zip(("inventory", "backlog", "wip"), random.uniform(0, 150, 3), strict=True))
            for n, t in np.ndindex(demand.shape)
        ],
    )


@pytest.fixture
def make_history():
    return _history


@pytest.fixture
def random_history():
    return _random_history
