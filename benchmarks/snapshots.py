"""The scheduling problems that the benchmarks solve."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from random import Random
from typing import Any

from app.analysis.whatif import comparison
from app.core.fields import HOUR, MINUTE
from app.examples import example_model
from app.process.graph import Task
from app.process.model import Model
from app.process.orders import Order, ProfitCurve
from app.process.state import OpenOrder, State

NOW = datetime(2026, 1, 5, tzinfo=UTC)

HEURISTICS = {name: policy for name, policy in comparison.HEURISTICS.items() if name != "segment"}
"""The nine of Perez, Wassick and Grossmann (2022)."""


def congested(orders: int, draw: int = 0) -> tuple[Model, State]:
    """The paper's Example 2. Within a draw, each size adds orders to those of the size before."""
    random, drawn = Random(draw), []
    for number in range(orders):
        due, value = random.uniform(6, 20) * HOUR, random.uniform(0, 1000)
        drawn.append(_order(number, due, random.uniform(due, 20 * HOUR), value, (1, 1, 0.9, 0.81)))
    return example_model("three-stage"), State(NOW, tuple(drawn))


def overloaded(orders: int) -> tuple[Model, State]:
    """Order-to-cash without preemption, with orders that fall due faster than the first task can be done."""
    random, drawn, model = Random(orders), [], example_model("order-to-cash")
    for number in range(orders):
        due = 2 * HOUR + random.uniform(0, 28 * MINUTE * orders)
        lost, value = due + random.uniform(0, 5 * HOUR), random.gauss(1000, 100)
        order_class = random.choice(["light", "standard", "heavy"])
        drawn.append(_order(number, due, lost, value, (1.1, 1, 0.7, 0.35), order_class))
    nodes = [n.model_copy(update={"preemptible": False}) if isinstance(n, Task) else n for n in model.nodes]
    return model.replace(nodes=nodes), State(NOW, tuple(drawn))


def job_shop(file: Path) -> tuple[Model, State]:
    """A flexible job shop as one order with a branch for each job. A unit of time is a minute."""
    head, *jobs = file.read_text().strip().splitlines()
    nodes: list[dict[str, Any]] = [{"id": "start", "type": "start"}, {"id": "end", "type": "end"}]
    nodes += [{"id": name, "type": "parallel"} for name in ("split", "merge")]
    edges = [("start", "split"), ("merge", "end")]
    for job, line in enumerate(jobs):
        numbers = map(int, line.split())
        names = [f"{job}.{operation}" for operation in range(next(numbers))]
        for name in names:
            times = {f"m{next(numbers)}": next(numbers) * MINUTE for _ in range(next(numbers))}
            nodes.append(_operation(name, times))
        edges += pairwise(["split", *names, "merge"])
    agents = [{"id": f"m{machine}"} for machine in range(int(head.split()[1]))]
    model = Model.model_validate(
        {"nodes": nodes, "edges": [{"from": a, "to": b} for a, b in edges], "agents": agents}
    )
    return model, State(NOW, (_order(0, 2000 * MINUTE, 2000 * MINUTE, 2000, (1, 0, 0, 0)),))


def _operation(name: str, times: dict[str, float]) -> dict[str, Any]:
    laws = {agent: {"type": "fixed", "value": time} for agent, time in times.items()}
    overrides = [{"when": {"agent": agent}, "duration": law} for agent, law in laws.items()]
    return {
        "id": name,
        "type": "task",
        "agents": [*laws],
        "duration": overrides[0]["duration"],
        "overrides": overrides,
    }


def _order(
    number: int, due: float, lost: float, value: float, factors: tuple[float, ...], kind: str | None = None
) -> OpenOrder:
    early, on_time, late, final = (value * factor for factor in factors)
    return OpenOrder(
        Order(
            id=str(number),
            released_at=NOW,
            order_class=kind,
            due_at=NOW + timedelta(seconds=due),
            lost_at=NOW + timedelta(seconds=lost),
            profit=ProfitCurve(early=early, due=on_time, late=late, final=final),
        )
    )
