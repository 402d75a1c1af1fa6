"""Expediting: an order goes first in every queue."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from app.process.model import Model
from app.simulation import Assignment, Plan

_HEAD_START = timedelta(days=10 * 365)


def with_expedited(plan: Plan, expedited: Mapping[str, datetime], model: Model) -> Plan:
    """The plan with these orders before all other work, and among themselves in the order of their instants.

    Engines rank planned work by its start, so theirs is put far in the past. A task keeps its planned agent.
    """
    first = {
        key: Assignment(plan[key].agent if key in plan else None, since - _HEAD_START)
        for name, since in expedited.items()
        for key in ((name, task.id) for task in model.tasks)
    }
    return {**plan, **first} if first else plan
