"""How many orders stand before one in the queues."""

from app.analysis.state_view import run_dispatch, waiting_for
from app.process.model import Model
from app.process.state import State
from app.simulation import Plan


def orders_ahead(model: Model, state: State, plan: Plan, order_id: str) -> dict[str, int]:
    """By task at which the order waits, the work in hand and in the queue that comes before it.

    Where several agents may take it, the count is that of the one who has least.
    """
    run = run_dispatch(model, state, plan)
    setup, serial = run.setup, run.setup.orders.index(order_id)
    ahead: dict[str, int] = {}
    for agent in range(len(setup.agents)):
        in_hand = run.staff.in_hand[agent]
        jobs = [*in_hand, *sorted(waiting_for(run, agent), key=lambda job: job.turn)]
        for place, job in enumerate(jobs):
            if job.order.serial == serial:
                task, count = setup.nodes[job.visit.node], place if place >= len(in_hand) else 0
                ahead[task] = min(count, ahead.get(task, count))
    return ahead
