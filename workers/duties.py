"""The scheduler's periodic duties."""

from collections.abc import Callable
from dataclasses import dataclass

from app.services.backend import Backend
from app.services.jobs.recurring import post_due_jobs
from app.services.jobs.sweeper import sweep_jobs
from app.services.pruning import prune
from app.services.twins.closed_orders import update_all_closures
from app.services.webhooks.deliveries import deliver_webhooks, prune_deliveries


@dataclass(frozen=True)
class Duty:
    run: Callable[[Backend], object]
    """It must be safe to run from two schedulers at once."""
    pause_seconds: float


DUTIES = (
    Duty(sweep_jobs, pause_seconds=1),
    Duty(post_due_jobs, pause_seconds=0.5),
    Duty(update_all_closures, pause_seconds=2),
    Duty(deliver_webhooks, pause_seconds=0.5),
    Duty(prune, pause_seconds=600),
    Duty(prune_deliveries, pause_seconds=3600),
)
