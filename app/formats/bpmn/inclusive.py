"""Replaces inclusive gateways with exclusive and parallel ones that behave the same.

A split becomes a choice of the first branch taken, which starts in parallel with a choice for each other
branch. A join becomes a parallel merge of lanes. Wherever a branch is not taken or turns away from the join,
it sends an empty token down its lane, so that the merge can wait for all (dead path elimination). If all
lanes can be empty at once, a gateway after the merge ends the token when they are.
"""

from collections import defaultdict
from math import prod
from typing import NamedTuple, TypeAlias

import networkx as nx

from app.core.errors import InvalidInput
from app.formats.bpmn.elements import described, has_condition, triggers
from app.formats.bpmn.flow_graph import Flow, FlowNode, Structure

_PLACEHOLDER_CHANCE = 0.5

_Vertex: TypeAlias = str | Flow


class _Branch(NamedTuple):
    """A flow out of an inclusive split."""

    chance: float
    is_default: bool
    take: FlowNode
    skip: FlowNode


def replace_inclusive_gateways(structure: Structure, entry: FlowNode, steps: list[FlowNode]) -> None:
    """Converts the inclusive gateways among `steps`, the nodes of one scope."""
    gateways = {step.id: step for step in steps if step.type == "inclusive"}
    if not gateways:
        return
    for step in gateways.values():
        step.type = "exclusive"
    splits = {s.id: _sketch(structure, s) for s in gateways.values() if len(structure.leaving(s)) > 1}
    joins = _Joins(structure, entry, splits)
    for name in reversed(list(nx.dfs_postorder_nodes(structure.digraph(), entry.id))):  # upstream first
        if name in gateways:
            joins.close(gateways[name])
    for name, branches in splits.items():
        _open(structure, gateways[name], branches)


def _sketch(structure: Structure, split: FlowNode) -> list[_Branch]:
    """Draws the split as a parallel one with a choice on each branch, which is all that a join must know."""
    leaving, branches = structure.leaving(split), []
    split.type = "parallel"
    for number, flow in enumerate(leaving, 1):
        option, take, skip = (
            structure.add(f"{split.id}/{part}-{number}", "exclusive") for part in ("option", "take", "skip")
        )
        for source, target in ((split, option), (option, take), (option, skip)):
            structure.connect(source, target)
        structure.connect(skip, structure.add(f"{skip.id}/end", "end"))
        is_default = bool(split.default) and flow.id == split.default
        chance = 0 if is_default else _chance(structure, split, flow, leaving)
        branches.append(_Branch(chance, is_default, take, skip))
    for flow, branch in zip(leaving, branches, strict=True):
        flow.source, flow.parameters = branch.take.id, {}
    return branches


class _Joins:
    """Matches the flows into a join with the splits that they come from: their common dominators."""

    def __init__(self, structure: Structure, entry: FlowNode, splits: dict[str, list[_Branch]]) -> None:
        self._structure, self._entry, self._splits = structure, entry.id, splits
        self._skipped = {b.skip.id: {b.skip.id} for branches in splits.values() for b in branches}
        """By node that only empty tokens pass, the skips that the order has then taken for certain."""
        self._count = 0

    def close(self, join: FlowNode) -> None:
        """Puts gateways before the join that let one token through for each time that it is due."""
        if len(arriving := self._structure.arriving(join)) < 2:
            return
        graph = self._structure.digraph()
        graph.remove_edges_from((flow.source, flow.target) for flow in self._structure.flows)
        for flow in self._structure.flows:
            nx.add_path(graph, [flow.source, flow, flow.target])
        dominator = nx.immediate_dominators(graph, self._entry)
        chains: dict[Flow, list[_Vertex]] = {flow: [flow] for flow in arriving if flow in dominator}
        for chain in chains.values():
            while chain[0] != self._entry:
                chain.insert(0, dominator[chain[0]])
        if forward := {flow: chain for flow, chain in chains.items() if join.id not in chain}:
            self._gather(join, forward, join)

    def _gather(self, join: FlowNode, chains: dict[Flow, list[_Vertex]], merge: FlowNode) -> None:
        """Leads the flows into `merge`, an exclusive gateway, through a parallel one for each split."""
        if len(chains) == 1:
            next(iter(chains)).target = merge.id
            return
        levels = list(zip(*chains.values(), strict=False))
        depth = next(number for number, level in enumerate(levels) if len(set(level)) > 1)
        groups: dict[_Vertex, dict[Flow, list[_Vertex]]] = defaultdict(dict)
        for flow, chain in chains.items():
            groups[chain[depth]][flow] = chain
        split, steps = str(levels[depth - 1][0]), self._structure.steps
        regions = [self._between(split, [flow.source for flow in group], join) for group in groups.values()]
        forks = [name for region in regions for name in region if steps[name].type == "parallel"]
        if len(forks) == len(set(forks)):  # the groups exclude each other
            for group in groups.values():
                self._gather(join, group, merge)
            return
        self._count += 1
        every = self._structure.add(f"{join.id}/join-{self._count}", "parallel")
        lanes = [self._structure.add(f"{every.id}/{n + 1}", "exclusive") for n in range(len(groups))]
        for lane, group in zip(lanes, groups.values(), strict=True):
            self._structure.connect(lane, every)
            self._gather(join, group, lane)
        self._finish(join, split, lanes, every, merge)

    def _between(self, split: str, lasts: list[str], join: FlowNode) -> set[str]:
        """The nodes on the ways from the split to any of `lasts`, on one round of any loop around them."""
        graph = self._structure.digraph()
        graph.remove_edges_from([*graph.in_edges(split), *graph.in_edges(join.id)])
        return {*lasts, *(name for last in lasts for name in nx.ancestors(graph, last))}

    def _exits(self, split: str, lane: FlowNode, join: FlowNode) -> list[Flow]:
        """The flows by which a token turns away from the lane: at a choice, or when a timer interrupts."""
        inside, steps, exits = self._between(split, [lane.id], join), self._structure.steps, []
        for flow in self._structure.flows:
            source = steps[flow.source]
            if source.id in inside:
                leaves = source.type != "parallel" and source is not lane
            else:
                leaves = source.interrupts and source.attached_to[0] in inside
            if leaves and (flow.target not in inside or flow.target == split):
                onward = self._structure.leaving(steps[flow.target]) if flow.target in self._skipped else []
                exits.append(onward[0] if onward else flow)
        return exits

    def _finish(
        self, join: FlowNode, split: str, lanes: list[FlowNode], every: FlowNode, merge: FlowNode
    ) -> None:
        """Sends each lane its empty tokens, and leads the parallel merge `every` on to `merge`."""
        structure, exits = self._structure, [self._exits(split, lane, join) for lane in lanes]
        certain = ([self._skipped.get(flow.source, set()) for flow in own] for own in exits if own)
        skipped = {name for skips in certain for name in set.intersection(*skips)}
        # A split takes some branch. A sub-process, whose exit the user did not draw, is left in any case.
        never_empty = not all(exits) or join.element is None
        never_empty |= any(skipped >= {branch.skip.id for branch in own} for own in self._splits.values())
        marks = []
        for lane, own in zip(lanes, exits, strict=True):
            empty = lane
            if not never_empty:
                empty = structure.add(f"{lane.id}/empty", "exclusive")
                marks.append(structure.add(f"{lane.id}/mark", "parallel"))
                structure.connect(empty, marks[-1])
                structure.connect(marks[-1], lane)
            for number, flow in enumerate(own, 1):
                self._signal(flow, empty, f"{lane.id}/exit-{number}")
        if never_empty:
            structure.connect(every, merge)
            return
        gate, none = (structure.add(f"{every.id}/{part}", "exclusive") for part in ("any", "none"))
        structure.connect(every, gate)
        structure.connect(none, structure.add(f"{none.id}/end", "end"))
        self._skipped[none.id] = skipped
        # An order keeps its marks, so on a later round of a loop they would be stale.
        for target, usual in ((merge, 1), (none, 0)):
            cases = [({"min_visit": 2}, usual), ({"passed": [mark.id for mark in marks]}, 1 - usual)]
            overrides = [{"when": when, "probability": probability} for when, probability in cases]
            structure.flows.append(
                Flow(gate.id, target.id, None, {"probability": usual, "overrides": overrides})
            )
        if join.element is not None and split in nx.descendants(structure.digraph(), join.id):
            structure.warn(
                f"The {described(join.element)} lies on a loop. From the second round on, an order goes on "
                "from it even if no branch has come there."
            )

    def _signal(self, flow: Flow, empty: FlowNode, name: str) -> None:
        """Whatever takes the flow also sends a token to `empty`."""
        structure, target = self._structure, self._structure.steps[flow.target]
        if target.type == "end" and not triggers(target.element):  # nothing is left for it to do
            flow.target = empty.id
            if not structure.arriving(target):
                del structure.steps[target.id]
            return
        fork = structure.add(name, "parallel")
        flow.target = fork.id
        structure.connect(fork, target)
        structure.connect(fork, empty)
        for timer in structure.steps.values():
            timer.attached_to += [name] if {flow.source, target.id} <= set(timer.attached_to) else []


def _open(structure: Structure, split: FlowNode, flows: list[_Branch]) -> None:
    """Each flow is taken independently. If none is, the default is, or else one in proportion."""
    options = {flow.target for flow in structure.leaving(split)}
    structure.flows[:] = [flow for flow in structure.flows if options.isdisjoint((flow.source, flow.target))]
    for name in options:
        del structure.steps[name]
    split.type = "exclusive"
    branches = [branch for branch in flows if not branch.is_default]
    default = next((branch for branch in flows if branch.is_default), None)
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


def _chance(structure: Structure, split: FlowNode, flow: Flow, leaving: list[Flow]) -> float:
    if flow.parameters:
        return float(flow.parameters["probability"])
    if flow.id is not None and flow.id in structure.chances:
        if structure.chances[flow.id] > 1:
            raise InvalidInput(
                f"the probability of flow {flow.id!r} is over 1; an inclusive split takes 0 to 1"
            )
        return structure.chances[flow.id]
    # In a sketch no flow has a condition, and the modeller still means a choice.
    if not has_condition(flow.element) and any(has_condition(other.element) for other in leaving):
        return 1.0
    structure.guessed += [split.id] if split.id not in structure.guessed else []
    return _PLACEHOLDER_CHANCE


def _option(structure: Structure, name: str, branch: _Branch, chance: float) -> FlowNode:
    option = structure.add(name, "exclusive")
    structure.connect(option, branch.take, chance)
    structure.connect(option, branch.skip, 1 - chance)
    return option
