"""Converts a plan made in the middle of a run into tables. It may name orders that arrived in the run."""

from collections.abc import Collection

import numpy as np

from app.core.compilation import NONE, Floats, Ints
from app.simulation.scenario import Plan
from app.simulation.setup import Setup, agent_indexes, planned_turn


def plan_tables(setup: Setup, plan: Plan, open_serials: Collection[int]) -> tuple[Ints, Floats]:
    serials = {setup.order_id(serial): serial for serial in open_serials}
    nodes, agents = {name: index for index, name in enumerate(setup.nodes)}, agent_indexes(setup.agents)
    shape = max(open_serials, default=-1) + 1, len(nodes)
    planned_agent, planned_start = np.full(shape, NONE), np.zeros(shape)
    for (order, task), assignment in plan.items():
        if order in serials:
            planned_agent[serials[order], nodes[task]] = agents[assignment.agent]
            planned_start[serials[order], nodes[task]] = planned_turn(setup.scenario.state.as_of, assignment)
    return planned_agent, planned_start
