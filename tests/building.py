"""Short ways to write models and states in tests."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder, State

MONDAY = datetime(2026, 1, 5, tzinfo=UTC)
HOUR = 3600.0
DAY = 24 * HOUR
OFFICE = {"shifts": [{"start": "09:00", "end": "17:00"}]}


def at(hours):
    return MONDAY + timedelta(hours=hours)


def fixed(hours):
    return {"type": "fixed", "value": hours * HOUR}


def exponential(hours):
    return {"type": "exponential", "mean": hours * HOUR}


def task(name, duration, *agents, **more):
    return {
        "id": name,
        "type": "task",
        "duration": duration,
        "agents": list(agents or [f"{name}-agent"]),
        **more,
    }


def delay(name, duration, **more):
    return {"id": name, "type": "delay", "duration": duration, **more}


def timer(name, duration, *attached_to, **more):
    return {"id": name, "type": "timer", "duration": duration, "attached_to": attached_to, **more}


def gateway(name, kind):
    return {"id": name, "type": kind}


def edge(source, target, probability=None, **more):
    return {"from": source, "to": target, "probability": probability, **more}


def path(*names):
    return [edge(source, target) for source, target in pairwise(names)]


def model(nodes, edges=None, agents=(), **more):
    """Adds the start, the end and any agent not described. Without edges, the nodes stand in a row."""
    described = {agent["id"]: agent for agent in agents}
    named = {name: {"id": name} for node in nodes for name in node.get("agents", ())}
    return Model.model_validate(
        {
            "nodes": [{"id": "start", "type": "start"}, *nodes, {"id": "end", "type": "end"}],
            "edges": edges or path("start", *(node["id"] for node in nodes), "end"),
            "agents": list((named | described).values()),
            **more,
        }
    )


def order(name, released=0, **terms):
    """Dates are in hours after MONDAY."""
    terms = {key: at(value) if key.endswith("_at") else value for key, value in terms.items()}
    return Order(id=name, released_at=at(released), **terms)


def state(*orders, now=0, **more):
    return State(at(now), tuple(o if isinstance(o, OpenOrder) else OpenOrder(o) for o in orders), **more)
