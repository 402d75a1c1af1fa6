"""The job-flow graph and the vehicle-travel graph, whose nodes are the stations."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Literal

import networkx as nx

from app.core.errors import unknown
from app.core.fields import Document
from app.jobshop.agents.recorder import Recorder
from app.jobshop.shop import Shop

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class StationNode(Document):
    id: str
    kind: Literal["inventory", "warehouse", "charging_station", "machine"]
    type: str | None = None
    x: float
    y: float


class StationEdge(Document):
    source: str
    target: str
    weight: float
    """Moves or trips in one replication, on average."""
    by: dict[str, float]
    """The weight by job type, or by vehicle."""
    empty: float | None = None
    """Of a vehicle's trips, those without a job."""
    metres: float | None = None


class StationGraph(Document):
    """`nodes` and `edges` are in the node-link form of networkx and D3."""

    nodes: tuple[StationNode, ...]
    edges: tuple[StationEdge, ...]
    """The heaviest first."""

    def to_networkx(self, only: str | None = None) -> nx.DiGraph:
        """`only` names one job type or one vehicle."""
        known = {name for edge in self.edges for name in edge.by}
        if only is not None and only not in known:
            raise unknown("job type or vehicle", only, known)
        graph = nx.DiGraph()
        for node in self.nodes:
            graph.add_node(node.id, **node.model_dump(exclude={"id"}, exclude_none=True))
        for edge in self.edges:
            if only is None:
                measures = edge.model_dump(include={"weight", "empty", "metres"}, exclude_none=True)
                graph.add_edge(edge.source, edge.target, **measures)
            elif only in edge.by:
                graph.add_edge(edge.source, edge.target, weight=edge.by[only])
        return graph

    def to_graphml(self, only: str | None = None) -> str:
        return _NOT_IN_XML.sub("\ufffd", "\n".join(nx.generate_graphml(self.to_networkx(only))))


def _nodes(shop: Shop) -> list[StationNode]:
    return [
        StationNode(id=shop.inventory.id, kind="inventory", x=shop.inventory.x, y=shop.inventory.y),
        *(StationNode(id=m.id, kind="machine", type=m.type, x=m.x, y=m.y) for m in shop.machines),
        StationNode(id=shop.warehouse.id, kind="warehouse", x=shop.warehouse.x, y=shop.warehouse.y),
    ]


def _edges(counts: Counter[tuple[str, str, str]], replications: int) -> list[StationEdge]:
    parts: defaultdict[tuple[str, str], dict[str, float]] = defaultdict(dict)
    for (name, source, target), count in sorted(counts.items()):
        parts[source, target][name] = count / replications
    edges = (StationEdge(source=s, target=t, weight=sum(by.values()), by=by) for (s, t), by in parts.items())
    return sorted(edges, key=lambda edge: -edge.weight)


def job_flow(shop: Shop, recorders: Sequence[Recorder]) -> StationGraph:
    """The graph of job moves between stations, averaged over the replications."""
    edges = _edges(sum((recorder.flows for recorder in recorders), Counter()), len(recorders))
    from_charger = any(edge.source == shop.charging_station.id for edge in edges)
    return StationGraph(
        nodes=(*_nodes(shop), *([_charger(shop)] if from_charger else [])), edges=tuple(edges)
    )


def _charger(shop: Shop) -> StationNode:
    home = shop.charging_station
    return StationNode(id=home.id, kind="charging_station", x=home.x, y=home.y)


def vehicle_travel(shop: Shop, recorders: Sequence[Recorder]) -> StationGraph:
    """The graph of vehicle trips between stations, averaged over the replications."""
    trips: Counter[tuple[str, str, str]] = Counter()
    empty: Counter[tuple[str, str]] = Counter()
    metres: defaultdict[tuple[str, str], float] = defaultdict(float)
    for recorder in recorders:
        for (vehicle, source, target, loaded), count in recorder.trips.items():
            trips[vehicle, source, target] += count
            empty[source, target] += 0 if loaded else count
        for (_, source, target, _), driven in recorder.metres.items():
            metres[source, target] += driven

    def measured(edge: StationEdge) -> StationEdge:
        leg = edge.source, edge.target
        return edge.model_copy(
            update={"empty": empty[leg] / len(recorders), "metres": metres[leg] / len(recorders)}
        )

    edges = tuple(map(measured, _edges(trips, len(recorders))))
    return StationGraph(nodes=(*_nodes(shop), _charger(shop)), edges=edges)
