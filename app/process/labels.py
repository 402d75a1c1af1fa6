"""Names a model's nodes by the user's own activities, and not by the delays and gateways between them."""

from collections.abc import Iterator, Sequence

from app.process.graph import Delay, End, Node, Task
from app.process.model import Model

_MOST_LISTED = 3


def step_behind(model: Model, name: str) -> Node:
    """What an order that enters this node is heading for: past gateways, and waits that discovery added."""
    node = model.node[name]
    while not _is_own(node) and len(edges := model.edges_from[node.id]) == 1:
        node = model.node[edges[0].target]
    return node


def route_label(model: Model, gateway: str, target: str) -> str:
    """An edge out of a gateway, such as `Check credit to Pack`."""
    before = dict.fromkeys(_steps_before(model, gateway, set()))
    source = model.node[gateway].name or " or ".join(before)
    return f"{source} to {label_of(step_behind(model, target))}"


def label_of(node: Node) -> str:
    return node.name or ("the end" if isinstance(node, End) else node.id)


def listed(names: Sequence[str]) -> str:
    """The first few in quotes, and how many more there are."""
    shown = [repr(name) for name in names[:_MOST_LISTED]]
    shown += [f"{len(names) - _MOST_LISTED} more"] if len(names) > _MOST_LISTED else []
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else shown[0]


def _is_own(node: Node) -> bool:
    """Whether the user knows the node: from their log, or because they drew it."""
    is_drawn_delay = isinstance(node, Delay) and not node.id.startswith("wait for ")
    return isinstance(node, Task) or is_drawn_delay or (isinstance(node, Delay) and node.name is not None)


def _steps_before(model: Model, name: str, seen: set[str]) -> Iterator[str]:
    for source in (edge.source for edge in model.edges_into[name] if edge.source not in seen):
        seen.add(source)
        if _is_own(node := model.node[source]) or not model.edges_into[source]:
            yield label_of(node)
        else:
            yield from _steps_before(model, source, seen)
