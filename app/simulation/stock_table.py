"""Adds the known orders' shortages of stock to the tables."""

import numpy as np

from app.core.compilation import NONE
from app.process.model import Model
from app.process.stock.allocation import allocate
from app.process.stock.shortages import Shortages, shortages_of
from app.simulation.scenario import Scenario
from app.simulation.tables import InitialState, Tables


def mark_shortages(scenario: Scenario, model: Model, opening: InitialState) -> Shortages | None:
    """Marks in `opening` the orders whose stock is known, and returns their shortages."""
    state = scenario.state
    if not (shares := allocate(model, state, scenario.probes).shares):
        return None
    orders = [(entry.order, shares.get(entry.order.id, ())) for entry in state.orders]
    opening.orders["has_stock_data"] = [bool(own) for _, own in orders]
    return shortages_of(state, orders)


def with_shortages(tables: Tables, shortages: Shortages | None) -> Tables:
    """Their distributions go after the model's."""
    if shortages is None:
        return tables
    rows, receipts, distributions = (
        t.copy() for t in (shortages.rows, shortages.receipts, shortages.distributions)
    )
    distributions["first"] += len(tables.values)
    for table in (rows, receipts):
        table["distribution"][table["distribution"] != NONE] += len(tables.distributions)
    return tables._replace(
        distributions=np.concatenate([tables.distributions, distributions]),
        values=np.concatenate([tables.values, shortages.values]),
        shortage_bounds=shortages.bounds,
        shortages=rows,
        receipts=receipts,
    )
