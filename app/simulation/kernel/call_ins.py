"""Calls in overtime and extra hands as backlogs grow, and stands them down again."""

from math import inf

from app.core.compilation import NONE
from app.simulation import call_in_rules, rules
from app.simulation.compilation import outlined
from app.simulation.kernel.queues import take_head
from app.simulation.kernel.work import notify, pause, paused_queue, rank, resume_work
from app.simulation.kernel.workspace import Workspace
from app.simulation.tables import Tables


@outlined
def review_levels(tables: Tables, workspace: Workspace) -> None:
    """Work in hand goes on in the new hours. Hands that are stood down finish theirs."""
    paused = paused_queue(tables, workspace)
    for agent in range(len(tables.agents)):
        level, agent_state = (
            call_in_rules.level_called_for(tables, agent, workspace.present),
            workspace.agent_states[agent],
        )
        if level == tables.agents[agent].level:
            continue
        while agent_state.in_hand != NONE and call_in_rules.changes_hours(tables, agent, level):
            pause(tables, workspace, agent_state.in_hand, paused)
        call_in_rules.set_level(tables, agent, level)
        while workspace.queues[paused].head != NONE:
            index = take_head(workspace, paused)
            rank(tables, workspace, index, rules.subject_for(tables, workspace.tokens[index].node, agent))
            resume_work(tables, workspace, agent, index)
        agent_state.shift_end = -inf
        notify(workspace, agent)
