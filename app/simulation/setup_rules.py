"""The rules of sequence-dependent setups, which both engines call.

Each of an agent's seats is set up for one family. A family is known by a hash of its name, so that the tables
of any phase, and orders that join a run, agree without a common list.
"""

from math import inf

from app.core.compilation import NONE, Row, Rows
from app.core.random_numbers import key_of
from app.simulation.compilation import outlined, shared
from app.simulation.tables import NO_FAMILY, PLANNED, Tables
from app.simulation.variation import feature


def family_key(family: str | None) -> float:
    """The number that stands for a family. It is exact as a float, since `Tables.features` holds it."""
    return NO_FAMILY if family is None else float(1 + key_of(family) % 2**52)


@shared
def family_at(tables: Tables, order: Row, task: int) -> float:
    """The order's family at a task, or `NO_FAMILY` if it needs no setup there."""
    return feature(tables.features, order, tables.nodes[task].family)


@outlined
def _listed(tables: Tables, node: Row, source: float, target: float) -> int:
    low, high = node.first_changeover, node.first_changeover + node.changeover_count
    while low < high:
        middle = (low + high) >> 1
        row = tables.changeovers[middle]
        if row.source == source and row.target == target:
            return middle
        if row.source < source or (row.source == source and row.target < target):
            low = middle + 1
        else:
            high = middle
    return NONE


@outlined
def _changeover(tables: Tables, node: Row, source: float, target: float) -> float:
    if source == target:
        return 0.0
    index = _listed(tables, node, source, target)
    if index == NONE:
        index = _listed(tables, node, NO_FAMILY, target)
    if index == NONE:
        index = _listed(tables, node, source, NO_FAMILY)
    return node.setup_time if index == NONE else tables.changeovers[index].seconds


@shared
def quickest_setup(tables: Tables, seats: Rows, agent: int, task: int, family: float) -> tuple[int, float]:
    """The free seat that is soonest set up for the family, and the work that this takes.

    Of equals it is the one that has the family, or else the one unused for longest. `NONE` if none is free.
    """
    node, best, least = tables.nodes[task], NONE, inf
    for index in range(min(tables.agents[agent].seats, len(seats))):
        seat = seats[index]
        if seat.is_taken:
            continue
        if seat.family == family:
            return index, 0.0
        seconds = _changeover(tables, node, seat.family, family)
        if best == NONE or seconds < least or (seconds == least and seat.used_at < seats[best].used_at):
            best, least = index, seconds
    return best, _changeover(tables, node, NO_FAMILY, family) if best == NONE else least


@shared
def take_seat(seat: Row, family: float, now: float) -> None:
    seat.family, seat.is_taken, seat.used_at = family, True, now


@shared
def is_set_up(tables: Tables, seats: Rows, agent: int, family: float) -> bool:
    """Whether a free seat of the agent has this family."""
    found = False
    for index in range(min(tables.agents[agent].seats, len(seats))):
        found |= seats[index].family == family and not seats[index].is_taken
    return found and family != NO_FAMILY


@shared
def may_skip(
    tables: Tables, seats: Rows, agent: int, order: Row, task: int, priority: float, waited: float, skips: int
) -> bool:
    """Whether `same_setup` lets the agent pass over the first in line, after `skips` such turns in a row."""
    phase, family = tables.phases[0], family_at(tables, order, task)
    if skips >= phase.max_skips or waited >= phase.max_wait or priority > PLANNED / 2 or family == NO_FAMILY:
        return False
    return quickest_setup(tables, seats, agent, task, family)[1] > 0
