"""Simulated annealing over recipes."""

from math import inf, log

from app.core.compilation import NONE, Ints, Row, Rows, compiled, inline, record
from app.core.random_numbers import uniform
from app.scheduling.problem import Shop
from app.scheduling.search.layout import Board, Recipe, lay_out

WALK = record(
    key=int,
    draws=int,
    appeal=float,
    best_worth=float,
    best_appeal=float,
    setback=float,  # the running median of what a change for the worse loses
    negligible=float,
    fine_share=float,  # of the moves, those that change one step and not a whole order
)


@compiled
def anneal(
    shop: Shop,
    board: Board,
    current: Recipe,
    trial: Recipe,
    best: Recipe,
    walks: Rows,
    iterations: int,
    heat: float,
) -> None:
    """The temperature is `heat` times the usual setback, so it suits any currency and any size of problem."""
    walk = walks[0]
    for _ in range(iterations):
        _copy(current, trial)
        _vary(shop, trial, walk)
        worth, appeal = lay_out(shop, trial, board)
        loss = walk.appeal - appeal
        if walk.negligible < loss < inf:
            walk.setback = walk.setback * (1.02 if loss > walk.setback else 0.98) if walk.setback else loss
        if loss <= -heat * walk.setback * log(_chance(walk)):
            walk.appeal = appeal
            _copy(trial, current)
        gain = worth - walk.best_worth
        if gain > walk.negligible or (gain >= 0 and appeal > walk.best_appeal):
            walk.best_worth, walk.best_appeal = worth, appeal
            _copy(trial, best)


@inline
def _copy(source: Recipe, target: Recipe) -> None:
    for index in range(len(source.sequence)):
        target.sequence[index] = source.sequence[index]
    for index in range(len(source.modes)):
        target.modes[index] = source.modes[index]
    for index in range(len(source.given_up)):
        target.given_up[index] = source.given_up[index]


@inline
def _chance(walk: Row) -> float:
    walk.draws += 1
    return uniform(walk.key, walk.draws)


@inline
def _below(walk: Row, limit: int) -> int:
    return int(_chance(walk) * limit)


@inline
def _near(walk: Row, place: int, least: int, size: int) -> int:
    """Another place, as likely within ten as between ten and a hundred away."""
    distance = int(least * (size / least) ** _chance(walk))
    other = place + distance if _chance(walk) < 0.5 else place - distance
    return other if 0 <= other < size else _below(walk, size)


@inline
def _vary(shop: Shop, recipe: Recipe, walk: Row) -> None:
    sequence = recipe.sequence
    place, kind = _below(walk, len(sequence)), _chance(walk)
    index = sequence[place]
    order = shop.steps[index].order
    if _chance(walk) < walk.fine_share:
        if kind < 0.3:
            _change_mode(shop, recipe, walk, index)
        if kind > 0.15:
            _shift_step(shop, sequence, place, _near(walk, place, 2, len(sequence)))
    elif kind < 0.06 and len(shop.under_way):
        index = shop.under_way[_below(walk, len(shop.under_way))]
        running = shop.steps[index].running
        recipe.modes[index] = NONE if recipe.modes[index] == running else running
    elif kind < 0.12:
        recipe.given_up[order] = 1 - recipe.given_up[order]
    else:
        other = shop.steps[sequence[_near(walk, place, shop.orders[order].step_count, len(sequence))]].order
        here, there = _first_place(shop, sequence, order), _first_place(shop, sequence, other)
        _move_order(shop, recipe, order, there)
        if kind < 0.45:
            _move_order(shop, recipe, other, here)
        elif kind < 0.5:
            recipe.given_up[other] = 1


@inline
def _change_mode(shop: Shop, recipe: Recipe, walk: Row, index: int) -> None:
    step = shop.steps[index]
    choice = int(_chance(walk) ** 1.5 * (step.mode_count + 1))  # the quicker modes more often
    recipe.modes[index] = step.first_mode + choice if choice < step.mode_count else NONE


@inline
def _waits_for(shop: Shop, later: int, earlier: int) -> bool:
    step = shop.steps[later]
    found = False
    for link in range(step.first_before, step.first_before + step.before_count):
        found |= shop.befores[link] == earlier
    return found


@inline
def _shift_step(shop: Shop, sequence: Ints, place: int, target: int) -> None:
    """Moves a step towards a place. Where it meets a step that it may not pass, that one moves on instead."""
    way = 1 if target > place else -1
    while place != target:
        moving, met = sequence[place], sequence[place + way]
        if not (_waits_for(shop, met, moving) if way > 0 else _waits_for(shop, moving, met)):
            sequence[place], sequence[place + way] = met, moving
        place += way


@inline
def _first_place(shop: Shop, sequence: Ints, order: int) -> int:
    first, count = shop.orders[order].first_step, shop.orders[order].step_count
    place = 0
    while not first <= sequence[place] < first + count:
        place += 1
    return place


@inline
def _move_order(shop: Shop, recipe: Recipe, order: int, target: int) -> None:
    """Gathers an order's steps at one place, and leaves them to whoever would finish first."""
    sequence, first, count = recipe.sequence, shop.orders[order].first_step, shop.orders[order].step_count
    kept = 0
    for index in sequence:
        if not first <= index < first + count:
            sequence[kept] = index
            kept += 1
    target = min(target, kept)
    for place in range(kept - 1, target - 1, -1):
        sequence[place + count] = sequence[place]
    for index in range(first, first + count):
        sequence[target + index - first] = index
        if recipe.modes[index] != shop.steps[index].running:
            recipe.modes[index] = NONE
    recipe.given_up[order] = 0
