"""Puts each order's wait for stock on its route, as a delay that the tasks which need stock must follow.

So every solver and the checker respect stock, with no rule of their own.
"""

from app.core.fields import YEAR
from app.process.distributions import Fixed
from app.process.graph import Delay
from app.process.model import Model
from app.process.profit import seconds_after
from app.process.state import State
from app.process.stock.allocation import stock_tasks
from app.process.stock.shortages import cover_times, shortages_in
from app.scheduling.routes import Router, RouteStep, Work

STOCK_WAIT = "wait for stock"
_DRAWS = 200
_NEVER = 4 * YEAR  # beyond the longest horizon


def with_stock_waits(
    model: Model, state: State, router: Router, routes: list[list[RouteStep]]
) -> list[list[RouteStep]]:
    """The routes of the state's orders, with the mean time until each is covered."""
    shortages = shortages_in(model, state)
    if not len(shortages.rows):
        return routes
    tasks, covered = stock_tasks(model), cover_times(shortages, 0, _DRAWS).mean(axis=0).tolist()

    def with_wait(route: list[RouteStep], seconds: float) -> list[RouteStep]:
        waiting = [router.works[step.work].node.id in tasks for step in route]
        if seconds <= 0 or not any(waiting):
            return route
        duration = Fixed(value=min(seconds, _NEVER))
        wait = Work(
            Delay(id=STOCK_WAIT, duration=duration), {None: (duration, duration.value)}, duration.value
        )
        router.works.append(wait)
        return [
            RouteStep(len(router.works) - 1, (), None),
            *(
                step._replace(before=(0,) * waits + tuple(earlier + 1 for earlier in step.before))
                for step, waits in zip(route, waiting, strict=True)
            ),
        ]

    # An order's first steps begin at its release.
    begins = (max(seconds_after(state.as_of, entry.order.released_at), 0) for entry in state.orders)
    return [
        with_wait(route, time - begin) for route, time, begin in zip(routes, covered, begins, strict=True)
    ]
