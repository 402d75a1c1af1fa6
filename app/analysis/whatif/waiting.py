"""Where orders wait and why, by the user's own activities: a learned delay counts for the step behind it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from app.analysis.runs.performance import Load
from app.analysis.scenarios.unknown_capacity import hidden_queues
from app.core.fields import Document
from app.core.statistics import Estimate
from app.process.graph import Delay, Task
from app.process.labels import label_of, step_behind
from app.process.model import Model

Cause = Literal["queue", "off_shift", "outside", "batch", "unknown"]

CAUSES: dict[Cause, str] = {
    "queue": "in a queue for busy agents",
    "off_shift": "for the next shift",
    "outside": "for something other than its agents",
    "batch": "for a batch to leave",
    "unknown": "in a delay that may hide a queue",
}


class Wait(Document):
    step: str
    """The id of a task, or of a delay that was drawn."""
    name: str
    orders_waiting: float
    """The mean over time."""
    share: float
    """Of all waiting."""
    cause: Cause
    """Of most of it. `unknown`: the log cannot tell an outside delay from a queue."""


def waits_in(model: Model, steps: Sequence[Load[Estimate]]) -> tuple[Wait, ...]:
    """The steps at which orders wait, the longest first."""
    hidden = set(hidden_queues(model))
    by_step: dict[str, dict[Cause, float]] = defaultdict(lambda: defaultdict(float))
    for load in steps:
        step, cause = step_behind(model, load.id), _cause(model, load)
        name = step.id if isinstance(step, Task) else load.id
        by_step[name]["unknown" if cause == "outside" and name in hidden else cause] += load.queue_length.mean
    totals = {name: sum(causes.values()) for name, causes in by_step.items()}
    return tuple(
        Wait(
            step=name,
            name=label_of(model.node[name]),
            orders_waiting=totals[name],
            share=totals[name] / sum(totals.values()),
            cause=max(by_step[name], key=by_step[name].__getitem__),
        )
        for name in sorted(totals, key=lambda name: -totals[name])
        if totals[name]
    )


def _cause(model: Model, load: Load[Estimate]) -> Cause:
    if isinstance(node := model.node[load.id], Delay) and node.batch and not model.usual_duration(node):
        return "batch"
    if not isinstance(node, Task):
        return "outside"
    waits = load.queueing_seconds, load.off_shift_seconds
    queueing, off_shift = (wait.mean if wait else 0.0 for wait in waits)
    # Three hours in four are off an office's shift, so even a pure backlog waits most of its time then.
    return "queue" if queueing > 0.25 * off_shift else "off_shift"
