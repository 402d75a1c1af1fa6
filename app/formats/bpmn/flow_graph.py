"""The flat graph that a BPMN process is converted to, before it gets its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx

from app.core.errors import InvalidInput
from app.formats.bpmn.elements import NodeType, is_interrupting
from app.formats.bpmn.vocabulary import label, node_id
from app.formats.files.markup import Element


@dataclass(eq=False)
class FlowNode:
    id: str
    type: NodeType
    element: Element | None = None
    """None for a node that the drawing only implies."""
    attached_to: list[str] = field(default_factory=list)
    """For a timer. The first is where they are entered."""
    default: str | None = None
    """For a split, the id of its default flow."""
    is_aside: bool = False
    """It lies on a branch that ends without passing its sub-process's exit."""

    @property
    def name(self) -> str | None:
        return None if self.element is None else label(self.element.get("name"))

    @property
    def interrupts(self) -> bool:
        """Whether it is a timer that cancels the work that it is attached to."""
        return bool(self.attached_to) and self.element is not None and is_interrupting(self.element)

    @property
    def drawn_id(self) -> str:
        """The id that all instances of a repeated element share."""
        return self.id if self.element is None else node_id(self.element.get("id", ""))


@dataclass(eq=False)
class Flow:
    source: str
    target: str
    element: Element | None = None
    parameters: dict[str, Any] | None = None
    """Set where the conversion decides them, and no file."""

    @property
    def id(self) -> str | None:
        return None if self.element is None else self.element.get("id")


class Fragment(NamedTuple):
    """What an element is converted to: nodes that are entered at one and left at one."""

    entry: FlowNode
    exit: FlowNode


@dataclass
class Structure:
    chances: Mapping[str, float] = field(default_factory=dict)
    """By sequence flow, the probabilities that a parameter file gives."""
    steps: dict[str, FlowNode] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)
    """The gateways whose flows' `parameters` are placeholders."""
    throws: dict[Element, list[FlowNode]] = field(default_factory=dict)
    """By boundary event, the nodes that throw to it and are not yet connected."""
    cuts: list[tuple[FlowNode, FlowNode | None]] = field(default_factory=list)
    """Each event that ends a scope at once, with the scope's entry, or None for the whole process."""

    def leaving(self, step: FlowNode) -> list[Flow]:
        return [flow for flow in self.flows if flow.source == step.id]

    def arriving(self, step: FlowNode) -> list[Flow]:
        return [flow for flow in self.flows if flow.target == step.id]

    def add(self, name: str, type: NodeType, element: Element | None = None) -> FlowNode:
        if name in self.steps:
            raise InvalidInput(f"two elements have the id {name!r}; give each its own")
        self.steps[name] = FlowNode(name, type, element)
        return self.steps[name]

    def connect(self, source: FlowNode, target: FlowNode, probability: float | None = None) -> None:
        parameters = None if probability is None else {"probability": probability}
        self.flows.append(Flow(source.id, target.id, parameters=parameters))

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def added_since(self, count: int) -> list[FlowNode]:
        return list(self.steps.values())[count:]

    def digraph(self) -> nx.DiGraph:
        """A timer follows the first node that it is attached to."""
        graph = nx.DiGraph([(flow.source, flow.target) for flow in self.flows])
        graph.add_nodes_from(self.steps)
        graph.add_edges_from((s.attached_to[0], s.id) for s in self.steps.values() if s.attached_to)
        return graph
