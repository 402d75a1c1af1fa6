"""The groups of agents whose headcount an experiment varies."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from app.analysis.scenarios import edits
from app.core.errors import InvalidInput, unknown
from app.core.fields import Document
from app.process.model import Model

MOST_TEAMS = 12


class Team(Document):
    name: str
    """An agent, or the step at which its members work most."""
    agents: dict[str, int]
    """Today's count of each member."""
    tasks: tuple[str, ...]
    """All that they can do."""

    @property
    def headcount(self) -> int:
        return sum(self.agents.values())

    def shared_out(self, headcount: int) -> dict[str, int]:
        """Divides a headcount in today's proportions. Earlier members are doubled first and go last."""
        weights = self.agents if self.headcount else dict.fromkeys(self.agents, 1)
        parts = {name: divmod(headcount * weight, sum(weights.values())) for name, weight in weights.items()}
        spare = headcount - sum(whole for whole, _ in parts.values())
        favoured = sorted(parts, key=lambda name: -parts[name][1])[:spare]
        return {name: whole + (name in favoured) for name, (whole, _) in parts.items()}


def _team(model: Model, name: str, members: Sequence[str]) -> Team:
    tasks = tuple(task.id for task in model.tasks if not set(members).isdisjoint(task.agents))
    return Team(name=name, agents={member: model.agent[member].count for member in members}, tasks=tasks)


def named_teams(model: Model, names: Iterable[str]) -> list[Team]:
    """Each name is an agent's, or else a task's, which stands for all who can do it."""
    members = {name: task.agents for task in model.tasks for name in (task.name, task.id) if name}
    members |= {name: (agent.id,) for agent in model.agents for name in (agent.name, agent.id) if name}
    teams, team_of = [], dict[str, str]()
    for name in names:
        if name not in members:
            raise unknown("agent or task", name, members)
        for member in members[name]:
            if team_of.setdefault(member, name) != name:
                raise InvalidInput(
                    f"agent {member!r} belongs to both {team_of[member]!r} and {name!r}; name only one"
                )
        teams.append(_team(model, name, members[name]))
    return teams


def teams_by_step(model: Model, work: Mapping[tuple[str, str], float]) -> list[Team]:
    """Every agent joins the step that takes most of their `work`, which is by agent and task.

    Agents who can do the same tasks stay together. Beyond the busiest steps, all form one last team.
    """
    alike: defaultdict[tuple[str, ...], list[str]] = defaultdict(list)
    for agent in model.agents:
        if tasks := tuple(task.id for task in model.tasks if agent.id in task.agents):
            alike[tasks].append(agent.id)
    by_step: defaultdict[str, list[str]] = defaultdict(list)
    for tasks, agents in alike.items():
        shares = {task: sum(work.get((agent, task), 0) for agent in agents) for task in tasks}
        by_step[max(shares, key=shares.__getitem__)] += agents
    worked = Counter[str]()
    for (member, _), seconds in work.items():
        worked[member] += round(seconds)
    groups: dict[str, list[str]] = {}
    steps = sorted(by_step, key=lambda step: -sum(worked[member] for member in by_step[step]))
    own = len(steps) if len(steps) <= MOST_TEAMS else MOST_TEAMS - 1
    for step in steps[:own]:
        groups[edits.unused(model.node[step].name or step, groups)] = by_step[step]
    if others := [member for step in steps[own:] for member in by_step[step]]:
        groups[edits.unused("Other steps", groups)] = others
    return [_team(model, name, sorted(members, key=lambda m: -worked[m])) for name, members in groups.items()]
