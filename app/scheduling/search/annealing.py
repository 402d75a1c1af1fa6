"""Simulated annealing over encoded schedules: the neighbourhood moves and the Metropolis step."""

from math import inf, log

from app.core.compilation import NONE, Ints, Row, Rows, compiled, inline, record
from app.core.random_numbers import uniform
from app.scheduling.problem import ProblemData
from app.scheduling.search.decoding import Encoding, Gantt, decode

CHAIN = record(
    key=int,
    draws=int,
    score=float,
    best_worth=float,
    best_score=float,
    median_loss=float,  # the running median of what a worsening move loses
    negligible=float,
    fine_share=float,  # of the moves, those that change one step and not a whole order
)


@compiled
def anneal(
    data: ProblemData,
    gantt: Gantt,
    current: Encoding,
    trial: Encoding,
    best: Encoding,
    chains: Rows,
    iterations: int,
    heat: float,
) -> None:
    """Tries `iterations` moves from `current`, and updates `current`, `best` and `chains[0]` in place.

    The temperature is `heat` times the median loss, so it suits any currency and any size of problem.
    """
    chain = chains[0]
    for _ in range(iterations):
        _copy(current, trial)
        _random_move(data, trial, chain)
        worth, score = decode(data, trial, gantt)
        loss = chain.score - score
        if chain.negligible < loss < inf:
            chain.median_loss = (
                chain.median_loss * (1.02 if loss > chain.median_loss else 0.98)
                if chain.median_loss
                else loss
            )
        if loss <= -heat * chain.median_loss * log(_random_number(chain)):
            chain.score = score
            _copy(trial, current)
        gain = worth - chain.best_worth
        if gain > chain.negligible or (gain >= 0 and score > chain.best_score):
            chain.best_worth, chain.best_score = worth, score
            _copy(trial, best)


@inline
def _copy(source: Encoding, target: Encoding) -> None:
    for index in range(len(source.sequence)):
        target.sequence[index] = source.sequence[index]
    for index in range(len(source.modes)):
        target.modes[index] = source.modes[index]
    for index in range(len(source.given_up)):
        target.given_up[index] = source.given_up[index]


@inline
def _random_number(chain: Row) -> float:
    chain.draws += 1
    return uniform(chain.key, chain.draws)


@inline
def _below(chain: Row, limit: int) -> int:
    return int(_random_number(chain) * limit)


@inline
def _near(chain: Row, place: int, least: int, size: int) -> int:
    """Another place, as likely within ten as between ten and a hundred away."""
    distance = int(least * (size / least) ** _random_number(chain))
    other = place + distance if _random_number(chain) < 0.5 else place - distance
    return other if 0 <= other < size else _below(chain, size)


@inline
def _random_move(data: ProblemData, encoding: Encoding, chain: Row) -> None:
    sequence = encoding.sequence
    place, kind = _below(chain, len(sequence)), _random_number(chain)
    index = sequence[place]
    order = data.steps[index].order
    if _random_number(chain) < chain.fine_share:
        if kind < 0.3:
            _change_mode(data, encoding, chain, index)
        if kind > 0.15:
            _shift_step(data, sequence, place, _near(chain, place, 2, len(sequence)))
    elif kind < 0.06 and len(data.under_way):
        index = data.under_way[_below(chain, len(data.under_way))]
        running = data.steps[index].running
        encoding.modes[index] = NONE if encoding.modes[index] == running else running
    elif kind < 0.12:
        encoding.given_up[order] = 1 - encoding.given_up[order]
    else:
        other = data.steps[sequence[_near(chain, place, data.orders[order].step_count, len(sequence))]].order
        here, there = _first_place(data, sequence, order), _first_place(data, sequence, other)
        _move_order(data, encoding, order, there)
        if kind < 0.45:
            _move_order(data, encoding, other, here)
        elif kind < 0.5:
            encoding.given_up[other] = 1


@inline
def _change_mode(data: ProblemData, encoding: Encoding, chain: Row, index: int) -> None:
    step = data.steps[index]
    choice = int(_random_number(chain) ** 1.5 * (step.mode_count + 1))  # the quicker modes more often
    encoding.modes[index] = step.first_mode + choice if choice < step.mode_count else NONE


@inline
def _waits_for(data: ProblemData, later: int, earlier: int) -> bool:
    step = data.steps[later]
    found = False
    for link in range(step.first_predecessor, step.first_predecessor + step.predecessor_count):
        found |= data.predecessors[link] == earlier
    return found


@inline
def _shift_step(data: ProblemData, sequence: Ints, place: int, target: int) -> None:
    """Moves a step towards a place. Where it meets a step that it may not pass, that one moves on instead."""
    way = 1 if target > place else -1
    while place != target:
        moving, met = sequence[place], sequence[place + way]
        if not (_waits_for(data, met, moving) if way > 0 else _waits_for(data, moving, met)):
            sequence[place], sequence[place + way] = met, moving
        place += way


@inline
def _first_place(data: ProblemData, sequence: Ints, order: int) -> int:
    first, count = data.orders[order].first_step, data.orders[order].step_count
    place = 0
    while not first <= sequence[place] < first + count:
        place += 1
    return place


@inline
def _move_order(data: ProblemData, encoding: Encoding, order: int, target: int) -> None:
    """Gathers an order's steps at one place, and leaves them to whoever would finish first."""
    sequence, first, count = encoding.sequence, data.orders[order].first_step, data.orders[order].step_count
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
        if encoding.modes[index] != data.steps[index].running:
            encoding.modes[index] = NONE
    encoding.given_up[order] = 0
