"""Turns a sequence of steps into a plan: each in turn takes the first gap that it fits."""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from app.core.compilation import NONE, Ints, Row, Rows, compiled, inline, record
from app.scheduling.problem import Shop, begins_at, ends_at, worth_at

_LOOK_BACK = 48
"""Gaps behind more tasks than this are not sought, so that laying out takes linear time."""


class Recipe(NamedTuple):
    """What the search varies. Every recipe gives a valid plan, unless it interrupts too much."""

    sequence: Ints  # every step, each after those that it waits for
    modes: Ints  # by step; `NONE` leaves it to whoever would finish first
    given_up: Ints  # by order


SLOT = record(mode=int, seat=int, start=float, end=float, earlier=int, later=int)
LANE = record(last=int, packed_until=float)
TALLY = record(done_at=float, ends=float, branches=int)
TASTE = record(haste=float, calm=float, variance=float, drift=float)
"""What the search prefers beyond worth.

`haste` is the price of a second by which a branch ends later, and `calm` that of a preemption: they give
level ground a slope. With `variance` and `drift`, each per second ahead, a completion is uncertain.
"""


class Board(NamedTuple):
    slots: Rows  # by step, linked in time within a seat
    lanes: Rows  # by seat
    tallies: Rows  # by order
    taste: Rows


def new_board(shop: Shop, taste: tuple[float, ...]) -> Board:
    sizes = (len(shop.steps), SLOT), (len(shop.seats), LANE), (len(shop.orders), TALLY)
    slots, lanes, tallies = (np.zeros(size, kind) for size, kind in sizes)
    return Board(slots, lanes, tallies, np.array([taste], TASTE))


@compiled
def lay_out(shop: Shop, recipe: Recipe, board: Board) -> tuple[float, float]:
    """Fills the board. Returns the plan's worth, and its appeal to the search."""
    return _lay_out(shop, recipe, board)


@inline
def _lay_out(shop: Shop, recipe: Recipe, board: Board) -> tuple[float, float]:
    _clear(shop, recipe, board)
    for index in recipe.sequence:
        step, slot = shop.steps[index], board.slots[index]
        order, tally = shop.orders[step.order], board.tallies[step.order]
        if tally.done_at == inf:
            continue
        if slot.mode == NONE:
            _place(shop, board, index, recipe.modes[index])
        if slot.mode == NONE or slot.end > order.deadline:
            _give_up(shop, recipe, board, step.order)
        elif step.last:
            tally.done_at = max(tally.done_at, slot.end)
            tally.ends += slot.end
            tally.branches += 1
    return _appraise(shop, board)


@inline
def _clear(shop: Shop, recipe: Recipe, board: Board) -> None:
    for seat in range(len(shop.seats)):
        board.lanes[seat].last, board.lanes[seat].packed_until = NONE, shop.seats[seat].opens_at
    for index in range(len(shop.steps)):
        board.slots[index].mode = NONE
    for index in range(len(shop.orders)):
        order, tally = shop.orders[index], board.tallies[index]
        out = recipe.given_up[index] or order.ready_at > order.deadline
        tally.done_at, tally.ends, tally.branches = inf if out else order.ready_at, 0.0, 0
    for index in shop.under_way:
        if _is_pinned(shop, recipe, index):
            _carry_on(shop, board, index)


@inline
def _is_pinned(shop: Shop, recipe: Recipe, index: int) -> bool:
    step = shop.steps[index]
    return step.running != NONE and (step.mode_count == 0 or recipe.modes[index] == step.running)


@inline
def _carry_on(shop: Shop, board: Board, index: int) -> bool:
    """Leaves work under way where it is, unless its place has been taken."""
    step = shop.steps[index]
    start, end, later = _first_gap(shop, board, step.seat, shop.modes[step.running], 0.0)
    if start == 0:
        _occupy(board, index, step.running, step.seat, start, end, later)
    return start == 0


@inline
def _place(shop: Shop, board: Board, index: int, wanted: int) -> None:
    step = shop.steps[index]
    if step.running != NONE and wanted == NONE and _carry_on(shop, board, index):
        return
    ready = shop.orders[step.order].ready_at
    for link in range(step.first_before, step.first_before + step.before_count):
        ready = max(ready, board.slots[shop.befores[link]].end)
    first, count = (step.first_mode, step.mode_count) if wanted == NONE else (wanted, 1)
    best_mode, best_seat, best_start, best_end, best_later = NONE, NONE, inf, inf, NONE
    for choice in range(first, first + count):
        mode = shop.modes[choice]
        if ready + mode.work >= best_end:
            break
        if mode.agent == NONE:
            _occupy(board, index, choice, NONE, ready, ends_at(shop.spans, shop.bounds, mode, ready), NONE)
            return
        agent = shop.agents[mode.agent]
        for seat in range(agent.first_seat, agent.first_seat + agent.seat_count):
            if board.lanes[seat].packed_until + mode.work < best_end:
                start, end, later = _first_gap(shop, board, seat, mode, ready)
                if end < best_end:
                    best_mode, best_seat, best_start, best_end, best_later = choice, seat, start, end, later
                if start == ready:
                    break
    if best_mode != NONE:
        _occupy(board, index, best_mode, best_seat, best_start, best_end, best_later)


@inline
def _first_gap(shop: Shop, board: Board, seat: int, mode: Row, ready: float) -> tuple[float, float, int]:
    """The start and end of the work on this seat, and the step that would follow it."""
    lane = board.lanes[seat]
    if mode.work == 0:
        return ready, ready, NONE
    ready = max(ready, lane.packed_until)
    best_start, best_end, best_later = inf, inf, NONE
    later, limit, earlier = NONE, shop.seats[seat].closes_at, lane.last
    for _ in range(_LOOK_BACK):
        start = ready if earlier == NONE else max(ready, board.slots[earlier].end)
        if start + mode.work <= limit:
            end = ends_at(shop.spans, shop.bounds, mode, start)
            if end <= limit:
                best_start, best_end, best_later = start, end, later
        if start == ready:
            break
        later, limit, earlier = earlier, board.slots[earlier].start, board.slots[earlier].earlier
    if mode.overtime:  # the hours before the shift stay free for other work that runs late
        best_start = begins_at(shop.spans, shop.bounds, mode, best_start)
    return best_start, best_end, best_later


@inline
def _occupy(board: Board, index: int, mode: int, seat: int, start: float, end: float, later: int) -> None:
    slot = board.slots[index]
    slot.mode, slot.seat, slot.start, slot.end = mode, seat if end > start else NONE, start, end
    if slot.seat == NONE:
        return
    lane = board.lanes[seat]
    slot.later = later
    if later == NONE:
        slot.earlier, lane.last = lane.last, index
    else:
        slot.earlier, board.slots[later].earlier = board.slots[later].earlier, index
    if slot.earlier != NONE:
        board.slots[slot.earlier].later = index
    if start == lane.packed_until:
        lane.packed_until = end


@inline
def _give_up(shop: Shop, recipe: Recipe, board: Board, order: int) -> None:
    board.tallies[order].done_at = inf
    first = shop.orders[order].first_step
    for index in range(first, first + shop.orders[order].step_count):
        slot = board.slots[index]
        if slot.mode == NONE or _is_pinned(shop, recipe, index):
            continue
        slot.mode = NONE
        if slot.seat != NONE:
            lane = board.lanes[slot.seat]
            lane.packed_until = min(lane.packed_until, slot.start)
            if slot.later == NONE:
                lane.last = slot.earlier
            else:
                board.slots[slot.later].earlier = slot.earlier
            if slot.earlier != NONE:
                board.slots[slot.earlier].later = slot.later


@inline
def _appraise(shop: Shop, board: Board) -> tuple[float, float]:
    taste, preemptions = board.taste[0], 0
    for index in shop.under_way:
        if board.slots[index].mode != shop.steps[index].running:
            preemptions += board.slots[index].mode != NONE or not _carry_on(shop, board, index)
    if preemptions > shop.most_preemptions:
        return -inf, -inf
    worth, leaning = -preemptions * shop.preemption_penalty, -preemptions * taste.calm
    for index in range(len(shop.orders)):
        order, tally = shop.orders[index], board.tallies[index]
        if tally.done_at == inf:
            worth += order.forfeit
            leaning -= taste.haste * max(order.deadline, 0.0)
            continue
        leaning -= taste.haste * tally.ends / max(tally.branches, 1)
        if taste.variance > 0:
            worth += _hedged_worth(order, tally.done_at, taste)
        else:
            worth += worth_at(order, tally.done_at)
    return worth, worth + leaning


@inline
def _hedged_worth(order: Row, done_at: float, taste: Row) -> float:
    """Each drop of the profit curve counts by the chance that the order slips past it."""
    centre, spread = done_at * (1 + taste.drift), sqrt(taste.variance * done_at) + 1
    late = 1 / (1 + exp(min(1.7 * (order.due_at - centre) / spread, 50.0)))
    lost = 1 / (1 + exp(min(1.7 * (order.lost_at - centre) / spread, 50.0)))
    at_due = (order.late_profit - order.due_profit) * (late - (done_at > order.due_at))
    return worth_at(order, done_at) + at_due + (order.lost_profit - order.final_profit) * lost
