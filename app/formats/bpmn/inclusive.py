"""Replaces inclusive gateways with exclusive and parallel ones that behave the same.

A split becomes a choice of the first branch taken, which starts in parallel with a choice for each other
branch. A branch that is not taken sends an empty token to the join, which can then wait for all of them.
"""

from collections import defaultdict
from math import prod
from typing import NamedTuple, TypeAlias

import networkx as nx

from app.core.errors import InvalidInput
from app.formats.bpmn.elements import described
from app.formats.bpmn.flow_graph import Flow, FlowNode, Structure

_PLACEHOLDER_CHANCE = 0.5

_Vertex: TypeAlias = str | Flow


def replace_inclusive_gateways(structure: Structure, entry: FlowNode, steps: list[FlowNode]) -> None:
    """Converts the inclusive gateways among `steps`, the nodes of one scope."""
    gateways = [step for step in steps if step.type == "inclusive"]
    if not gateways:
        return
    splits = [step for step in gateways if len(structure.leaving(step)) > 1]
    joins = _Joins(structure, entry)
    for step in gateways:
        joins.close(step)
    for step in gateways:
        step.type = "exclusive"
    for step in splits:
        _open(structure, step, joins.merges)


class _Joins:
    """Matches the flows into a join with the splits that they come from: their common dominators."""

    def __init__(self, structure: Structure, entry: FlowNode) -> None:
        self._structure, self._entry = structure, entry.id
        self.merges: dict[Flow, FlowNode] = {}
        """By flow out of an inclusive split, where its branch ends."""
        graph = structure.digraph()
        graph.remove_edges_from((flow.source, flow.target) for flow in structure.flows)
        for flow in structure.flows:
            nx.add_path(graph, [flow.source, flow, flow.target])
        self._dominator: dict[_Vertex, _Vertex] = nx.immediate_dominators(graph, entry.id)
        self._count = 0

    def close(self, join: FlowNode) -> None:
        """Puts gateways before the join that let one token through for each time that it is due."""
        arriving = [flow for flow in self._structure.arriving(join) if flow in self._dominator]
        chains = {flow: self._dominators(flow) for flow in arriving}
        if forward := {flow: chain for flow, chain in chains.items() if join.id not in chain}:
            self._gather(join, forward, join)

    def _dominators(self, vertex: _Vertex) -> list[_Vertex]:
        """From the entry down to the vertex itself."""
        chain = [vertex]
        while chain[-1] != self._entry:
            chain.append(self._dominator[chain[-1]])
        return chain[::-1]

    def _gather(self, join: FlowNode, chains: dict[Flow, list[_Vertex]], merge: FlowNode) -> None:
        """Leads the flows into `merge`, an exclusive gateway, through a join for each split among them."""
        if len(chains) == 1:
            next(iter(chains)).target = merge.id
            return
        levels = list(zip(*chains.values(), strict=False))
        depth = next((n for n, level in enumerate(levels) if len(set(level)) > 1), len(levels))
        groups: dict[_Vertex, dict[Flow, list[_Vertex]]] = defaultdict(dict)
        for flow, chain in chains.items():
            groups[chain[min(depth, len(chain) - 1)]][flow] = chain
        common = levels[depth - 1][0]
        split = self._structure.steps[common] if isinstance(common, str) else None
        branches = self._structure.leaving(split) if split else []
        if split and split.type == "inclusive" and len(branches) > 1 and set(groups) != set(branches):
            raise InvalidInput(
                f"{_described(join)} joins only some of the branches of {_described(split)}, or branches "
                "that have met before; join them all at one inclusive gateway"
            )
        if not (split and split.type in ("parallel", "inclusive") and set(groups) <= set(branches)):
            for group in groups.values():
                self._gather(join, group, merge)
            return
        self._count += 1
        name = f"{join.id}/join-{self._count}"
        every = self._structure.add(name, "parallel")
        self._structure.connect(every, merge)
        for number, branch in enumerate((flow for flow in branches if flow in groups), 1):
            self.merges[branch] = self._structure.add(f"{name}/{number}", "exclusive")
            self._structure.connect(self.merges[branch], every)
            self._gather(join, groups[branch], self.merges[branch])


def _described(step: FlowNode) -> str:
    return repr(step.id) if step.element is None else described(step.element)


class _Branch(NamedTuple):
    chance: float
    take: FlowNode
    skip: FlowNode


def _open(structure: Structure, split: FlowNode, merges: dict[Flow, FlowNode]) -> None:
    """Each flow is taken independently. If none is, the default is, or else one in proportion."""
    leaving, branches, default = structure.leaving(split), list[_Branch](), None
    for number, flow in enumerate(leaving, 1):
        take, skip = (structure.add(f"{split.id}/{end}-{number}", "exclusive") for end in ("take", "skip"))
        if flow not in merges:
            merges[flow] = structure.add(f"{skip.id}/end", "end")
        structure.connect(skip, merges[flow])
        if split.default and flow.id == split.default:
            default = _Branch(0, take, skip)
        else:
            branches.append(_Branch(_chance(structure, split, flow), take, skip))
        flow.source, flow.parameters = take.id, {}
    # A branch that comes before the first one taken has the chance zero. It keeps an edge all the same,
    # since replay takes the branch with the earliest event for the first.
    maybe = [_option(structure, f"{b.take.id}/maybe", b, b.chance) for b in branches[1:]]
    hardly = [_option(structure, f"{b.take.id}/else", b, 0.0) for b in branches[: -1 if default else None]]
    none, total = prod(1 - b.chance for b in branches), sum(b.chance for b in branches)

    def start(name: str, probability: float, targets: list[FlowNode]) -> None:
        fork = structure.add(f"{split.id}/{name}", "parallel")
        structure.connect(split, fork, probability)
        for target in targets:
            structure.connect(fork, target)

    for n, branch in enumerate(branches):
        first = branch.chance * prod(1 - b.chance for b in branches[:n])
        start(
            f"first-{n + 1}",
            first,
            [branch.take, *hardly[:n], *maybe[n:], *([default.skip] if default else [])],
        )
        if not default:
            share = branch.chance / total if total else 1 / len(branches)
            start(f"only-{n + 1}", none * share, [branch.take, *hardly[:n], *hardly[n + 1 :]])
    if default:
        start("default", none, [default.take, *(branch.skip for branch in branches)])


def _chance(structure: Structure, split: FlowNode, flow: Flow) -> float:
    if flow.parameters:
        return float(flow.parameters["probability"])
    if flow.id is not None and flow.id in structure.chances:
        if structure.chances[flow.id] > 1:
            raise InvalidInput(
                f"the probability of flow {flow.id!r} is over 1; an inclusive split takes 0 to 1"
            )
        return structure.chances[flow.id]
    structure.guessed += [split.id] if split.id not in structure.guessed else []
    return _PLACEHOLDER_CHANCE


def _option(structure: Structure, name: str, branch: _Branch, chance: float) -> FlowNode:
    option = structure.add(name, "exclusive")
    structure.connect(option, branch.take, chance)
    structure.connect(option, branch.skip, 1 - chance)
    return option
