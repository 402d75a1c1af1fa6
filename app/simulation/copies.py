"""Copies of one order as probes, so that one replication of all the others gives many samples of its date.

With `n` copies, copy `c` of replication `r` draws its own route, durations and terms as the order itself does
in replication `r * n + c`. Only the orders around it differ, so the two are paired samples.
"""

from dataclasses import replace

import numpy as np

from app.simulation.setup import Setup


def with_copies(setup: Setup, name: str, count: int) -> Setup:
    """The setup with `count` copies in the order's place. They are all that it watches."""
    opening, tables, serial = setup.opening, setup.tables, setup.orders.index(name)
    counts = np.ones(len(setup.orders), int)
    counts[serial] = count
    sources, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    copies = slice(serial, serial + count)

    orders = opening.orders[sources]
    orders["serial"], orders["watched"] = np.arange(len(orders)), sources == serial
    orders["is_probe"][copies], orders["copy_number"][copies] = True, np.arange(1, count + 1)
    places = np.repeat(opening.places, counts[opening.places["order"]])
    is_copy, places["order"] = places["order"] == serial, firsts[places["order"]]
    places["order"][is_copy] += np.arange(is_copy.sum()) % count
    upcoming = np.repeat(firsts[opening.upcoming], counts[opening.upcoming])
    upcoming[upcoming == serial] += np.arange((upcoming == serial).sum())
    opening = opening._replace(
        orders=orders, visits=opening.visits[sources], places=places, upcoming=upcoming, copies=count
    )

    if len(tables.planned_start):
        tables = tables._replace(
            planned_agent=tables.planned_agent[sources], planned_start=tables.planned_start[sources]
        )
    if len(bounds := tables.shortage_bounds):
        rows = [row for source in sources for row in range(bounds[source], bounds[source + 1])]
        tables = tables._replace(
            shortages=tables.shortages[rows], shortage_bounds=np.append(0, np.diff(bounds)[sources].cumsum())
        )
    names = [f"{name}\0{number}" for number in range(count)]
    return replace(
        setup,
        scenario=replace(setup.scenario, watch=names),
        tables=tables,
        opening=opening,
        orders=[*setup.orders[:serial], *names, *setup.orders[serial + 1 :]],
    )
