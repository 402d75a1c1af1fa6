"""A shop whose lead times follow a known law: by region, by quantity, and with noise."""

from datetime import timedelta

import numpy as np
import polars as pl

from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.orders import OrderTerms
from tests.building import at

DAYS_BY_REGION = {"near": 3, "mid": 5, "far": 9}
NOISE = 0.25
GAP_HOURS = 3


def median_days(region, units):
    return DAYS_BY_REGION[region] * (units / 10) ** 0.2


def shop_log(orders, slower_from=None, factor=1):
    """Every order is placed, packed after a third of its time, and delivered."""
    random, events, terms = np.random.default_rng(1), [], []
    for number in range(orders):
        region, units = str(random.choice([*DAYS_BY_REGION])), int(10 ** random.uniform(0, 3))
        days = median_days(region, units) * np.exp(random.normal(0, NOISE))
        days *= factor if slower_from is not None and number >= slower_from else 1
        placed = at(GAP_HOURS * (number + random.random()))
        for activity, share in (("Placed", 0), ("Packed", random.uniform(0.2, 0.45)), ("Delivered", 1)):
            events.append((f"SO-{number}", activity, None, None, placed + timedelta(days=days * share), None))
        terms.append(
            OrderTerms(
                id=f"SO-{number}",
                attributes={"region": region, "colour": str(random.choice(["red", "blue"]))},
                lines=[{"product": "bolt", "quantity": units}],
                promised_at=placed + timedelta(days=days),
            )
        )
    return Log(pl.DataFrame(events, EVENT_SCHEMA, orient="row"), order_table(terms))
