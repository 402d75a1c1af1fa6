"""Checks workflow soundness: explores the token markings for deadlocks and lack of synchronisation.

Branches never compete for a token, so the order in which they move cannot change where they end. Moving
only one node from each marking therefore visits about the sum of the branches' lengths, not their product.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from app.core.errors import InvalidInput
from app.process.graph import End, Exclusive, Parallel

if TYPE_CHECKING:
    from app.process.model import Model

_Place = tuple[str, str]  # an edge that holds a token
_Marking = frozenset[_Place]

_MOST_MARKINGS = 200_000


def check_merges(model: Model) -> None:
    """Raises `InvalidInput` if a merge can deadlock, or lets parallel branches through unsynchronised."""
    if not any(isinstance(node, Parallel) for node in model.nodes):
        return
    sources = [model.start.id, *(timer.id for timer in model.timers if not timer.interrupting)]
    pending = [frozenset([(name, model.edges_from[name][0].target)]) for name in sources]
    seen = set(pending)
    while pending:
        before = pending.pop()
        for marking in (*_moves(model, before), *_interruptions(model, before)):
            if marking not in seen:
                seen.add(marking)
                pending.append(marking)
        if len(seen) > _MOST_MARKINGS:
            raise InvalidInput(
                "the parallel branches are too entangled to check; merge each split's branches"
            )


def _moves(model: Model, marking: _Marking) -> Iterator[_Marking]:
    """The markings that follow when one node that can move does so."""
    live = sorted(place for place in marking if not isinstance(model.node[place[1]], End))
    for source, name in live:
        node = model.node[name]
        taken = {(source, name)}
        if isinstance(node, Parallel):
            taken = {(edge.source, name) for edge in model.edges_into[name]}
        if taken <= marking:
            leaving = [(name, edge.target) for edge in model.edges_from[name]]
            for given in [[place] for place in leaving] if isinstance(node, Exclusive) else [leaving]:
                yield _put(model, marking - taken, given)
            return
    if live:
        merge = live[0][1]
        missing = next(e.source for e in model.edges_into[merge] if (e.source, merge) not in marking)
        raise InvalidInput(
            f"parallel merge {merge!r} can deadlock: it waits for {missing!r}, which may never come; "
            "merge alternative paths with an exclusive gateway"
        )


def _interruptions(model: Model, marking: _Marking) -> Iterator[_Marking]:
    """The markings that follow when a timer cancels the work that it is attached to."""
    for timer in model.timers:
        if timer.interrupting and (cut := {place for place in marking if place[1] in timer.attached_to}):
            yield _put(model, marking - cut, [(timer.id, model.edges_from[timer.id][0].target)])


def _put(model: Model, marking: _Marking, places: list[_Place]) -> _Marking:
    for place in places:
        if place in marking:
            raise InvalidInput(
                f"parallel branches run into {_nearest_merge(model, place[0])!r} without waiting for each "
                "other, so what follows would be done twice; merge them with a parallel gateway"
            )
    return marking.union(places)


def _nearest_merge(model: Model, name: str) -> str:
    while len(model.edges_into[name]) == 1:
        name = model.edges_into[name][0].source
    return name
