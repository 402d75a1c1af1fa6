"""The rules of capacity that a backlog calls in, which both engines call.

An agent's row holds the seats and hours of their present level, so that nothing else needs to know of levels.
Each kernel and each run therefore has a copy of `Tables.agents` to itself.
"""

from app.core.compilation import Ints
from app.simulation.compilation import shared
from app.simulation.tables import Tables


@shared
def level_called_for(tables: Tables, agent: int, present: Ints) -> int:
    """The level at which the agent should work, given how many orders are `present` at each node."""
    row, backlog = tables.agents[agent], 0
    for index in range(row.first_watched, row.first_watched + row.watched_count):
        backlog += present[tables.pools[index]]
    level = row.level
    while level + 1 < row.level_count and backlog > tables.levels[row.first_level + level + 1].above:
        level += 1
    while level > 0 and backlog <= tables.levels[row.first_level + level].until:
        level -= 1
    return level


@shared
def changes_hours(tables: Tables, agent: int, level: int) -> bool:
    """Whether work in hand would end at another time."""
    row = tables.agents[agent]
    return bool(tables.levels[row.first_level + level].work_calendar != row.work_calendar)


@shared
def set_level(tables: Tables, agent: int, level: int) -> None:
    """Puts the agent on this level, or on their highest if they have fewer."""
    row = tables.agents[agent]
    if row.level_count:
        row.level = min(level, row.level_count - 1)
        own = tables.levels[row.first_level + row.level]
        row.seats, row.calendar, row.work_calendar = own.seats, own.calendar, own.work_calendar
