"""Infers how many people are there now, in a pool whose people come and go."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

from app.discovery.state.clock import Clock
from app.process.graph import Task
from app.process.model import Model
from app.process.snapshot import Availability
from app.process.state import OpenOrder


def presence_of(
    model: Model, orders: Iterable[OpenOrder], clock: Clock, as_of: datetime
) -> Iterator[Availability]:
    """Where orders wait, all who are there are at work. Otherwise there are at least as many as that."""
    stays = {name: own.stay for name, own in model.capacities.items() if own.stay}
    pools = {name: task.agents for name in stays if isinstance(task := model.node.get(name), Task)}
    if not pools:
        return
    at_work, waiting = Counter[tuple[str, ...]](), Counter[tuple[str, ...]]()
    for position in (position for entry in orders for position in entry.positions if position.node in pools):
        (at_work if position.started_at else waiting)[pools[position.node]] += 1
    for pool, name in {pool: name for name, pool in pools.items()}.items():
        agents = [model.agent[agent] for agent in pool]
        usual = sum(a.count for a in agents if clock.working_time_since(as_of.timestamp() - 1, a.calendar))
        if at_work[pool] > usual or (waiting[pool] and 0 < at_work[pool] < usual):
            # Half of a stay is still to come, on average.
            until = as_of + timedelta(seconds=stays[name] / 2)
            yield Availability(id=pool[0], count=at_work[pool], until=until)
            yield from (Availability(id=agent, available=False, until=until) for agent in pool[1:])
