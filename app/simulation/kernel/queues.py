"""Queues of tokens, as pairing heaps: joining is constant time, and any token can leave in logarithmic."""

from app.core.compilation import NONE, Row, Rows
from app.simulation.compilation import inline, outlined
from app.simulation.kernel.workspace import Workspace


@inline
def came_first(orders: Rows, first: Row, second: Row) -> bool:
    """By arrival in the queue, then by release, then by position in the state."""
    if first.joined_at != second.joined_at:
        return first.joined_at < second.joined_at
    if first.order == second.order:
        return first.node < second.node or (first.node == second.node and first.number < second.number)
    one, other = orders[first.order], orders[second.order]
    return (
        one.serial < other.serial
        if one.released_at == other.released_at
        else one.released_at < other.released_at
    )


@inline
def goes_before(orders: Rows, first: Row, second: Row) -> bool:
    if first.priority != second.priority:
        return first.priority > second.priority
    if first.has_tie_breaks:
        if first.second_key != second.second_key:
            return first.second_key > second.second_key
        if first.third_key != second.third_key:
            return first.third_key > second.third_key
        if first.fourth_key != second.fourth_key:
            return first.fourth_key > second.fourth_key
    return came_first(orders, first, second)


@inline
def _meld(workspace: Workspace, one: int, other: int) -> int:
    tokens = workspace.tokens
    top, below = (one, other) if goes_before(workspace.orders, tokens[one], tokens[other]) else (other, one)
    eldest = tokens[top].child
    if eldest != NONE:
        tokens[eldest].previous = below
    tokens[below].sibling, tokens[below].previous, tokens[top].child = eldest, top, below
    return top


@outlined
def _meld_children(workspace: Workspace, first: int) -> int:
    """Melds siblings in pairs from the left, then the pairs from the right."""
    tokens, pairs = workspace.tokens, NONE
    while first != NONE:
        pair, second = first, tokens[first].sibling
        first = NONE
        if second != NONE:
            first = tokens[second].sibling
            pair = _meld(workspace, pair, second)
        tokens[pair].sibling, pairs = pairs, pair
    top = NONE
    while pairs != NONE:
        pair, pairs = pairs, tokens[pairs].sibling
        top = pair if top == NONE else _meld(workspace, top, pair)
    return top


@inline
def join_queue(workspace: Workspace, queue: int, index: int) -> None:
    row, token = workspace.queues[queue], workspace.tokens[index]
    token.queue, token.child = queue, NONE
    row.head = index if row.head == NONE else _meld(workspace, row.head, index)
    row.length += 1
    row.backlog += token.backlog


@inline
def take_head(workspace: Workspace, queue: int) -> int:
    row = workspace.queues[queue]
    index, child = row.head, workspace.tokens[row.head].child
    row.head = child if row.length <= 2 else _meld_children(workspace, child)
    row.length -= 1
    row.backlog -= workspace.tokens[index].backlog
    return index


@outlined
def leave_queue(workspace: Workspace, index: int) -> None:
    """Cuts the token out with all below it, puts it on top of the rest, and takes it from there."""
    tokens, token = workspace.tokens, workspace.tokens[index]
    row = workspace.queues[token.queue]
    if row.head != index:
        if tokens[token.previous].child == index:
            tokens[token.previous].child = token.sibling
        else:
            tokens[token.previous].sibling = token.sibling
        if token.sibling != NONE:
            tokens[token.sibling].previous = token.previous
        tokens[row.head].sibling, token.child, row.head = token.child, row.head, index
    take_head(workspace, token.queue)
