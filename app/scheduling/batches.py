"""Restates a model's batches as plain delays, which every solver can plan."""

from dataclasses import replace

from app.core.errors import InvalidInput
from app.core.fields import LONGEST_NAME
from app.process.batches.rules import BatchRule
from app.process.distributions import Fixed
from app.process.graph import Delay, Edge
from app.process.model import Model
from app.process.state import Position, State


def without_batches(model: Model, state: State) -> tuple[Model, State, dict[str, str]]:
    """Adds a delay for the hold after each that has a batch. Also returns those, with the ids behind them.

    A set time becomes one second of a calendar that is open only then. Other rules become their usual wait.
    """
    batches = {node.id: (node, node.batch) for node in model.nodes if isinstance(node, Delay) and node.batch}
    if not batches:
        return model, state, {}
    holds, calendars = dict[str, Delay](), dict(model.calendars)
    for name, (delay, batch) in batches.items():
        own = f"{len(holds)} hold at {name}"[:LONGEST_NAME]
        runs = batch.runs(model.calendars.get(delay.calendar or ""))
        calendars |= {own: runs} if runs else {}
        holds[name] = Delay(
            id=own, duration=Fixed(value=_seconds(name, batch)), calendar=own if runs else None
        )
    nodes = (n.model_copy(update={"batch": None}) if n.id in holds else n for n in model.nodes)
    edges = [
        e.model_copy(update={"source": holds[e.source].id}) if e.source in holds else e for e in model.edges
    ]
    edges += [Edge(source=name, target=hold.id) for name, hold in holds.items()]

    def moved(position: Position) -> Position:
        """An order whose delay is usually over by now is in the hold."""
        if position.node not in holds:
            return position
        (delay, batch), waited = batches[position.node], (state.as_of - position.since).total_seconds()
        if waited < model.usual_duration(delay):
            return position
        since = state.as_of if batch.times or waited > holds[delay.id].duration.mean else position.since
        return replace(position, chances={holds[delay.id].id: 1.0}, since=since)

    orders = tuple(replace(entry, positions=tuple(map(moved, entry.positions))) for entry in state.orders)
    plain = model.replace(nodes=(*nodes, *holds.values()), edges=tuple(edges), calendars=calendars)
    return plain, replace(state, orders=orders), {hold.id: name for name, hold in holds.items()}


def _seconds(name: str, batch: BatchRule) -> float:
    waits = [1.0] if batch.times else [batch.usual_wait, batch.max_wait, batch.max_gap]
    seconds = next((wait for wait in waits if wait is not None), None)
    if batch.limit or seconds is None:
        advice = "remove its `limit`" if batch.limit else "give it a `usual_wait` or a `max_wait`"
        raise InvalidInput(
            f"the batch at {name!r} makes an order's wait depend on the other orders' plans, which no solver "
            f"models; to schedule, {advice}"
        )
    return seconds
