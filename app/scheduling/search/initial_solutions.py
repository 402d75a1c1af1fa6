"""Constructive heuristics that give the search its initial solutions."""

from collections.abc import Iterator

import numpy as np

from app.core.compilation import NONE, Floats, Ints
from app.scheduling.problem import Problem
from app.scheduling.search.decoding import Encoding
from app.scheduling.search.dispatch import Rule, dispatch

_KEPT_SHARES = (0.9, 0.8, 0.95, 0.85, 0.75, 0.65, 0.5)


def encoding_of(problem: Problem, modes: Ints, starts: Floats) -> Encoding:
    """Encodes a plan's agents and start order. Decoding that closes the plan's needless gaps."""
    data = problem.shop
    left_out = np.zeros(len(data.orders), int)
    left_out[data.steps["order"][modes == NONE]] = 1
    starts = np.where(left_out[data.steps["order"]], np.inf, starts)
    takes_time = (np.append(data.modes["work"], 0)[modes] > 0) & (starts < np.inf)
    return Encoding(np.lexsort((takes_time, starts)), modes.copy(), left_out)


def dispatched(problem: Problem) -> Iterator[Encoding]:
    """First in first out, profit, due date, shortest work, oldest, and their blends."""
    data = problem.shop
    orders = data.orders
    profit = 1 / _typical(orders["due_profit"])
    due = -1 / _typical(orders["due_at"] - orders["released_at"])
    work = -1 / _typical(data.modes["work"][data.modes["agent"] != NONE])
    rules = [Rule(), Rule(per_work=work), Rule(per_release=-1.0), Rule(shortest_queue=True)]
    if (orders["due_at"] < np.inf).any():
        rules += [Rule(per_due=due), Rule(profit, due), Rule(profit, due, work)]
    if orders["due_profit"].any():
        rules += [Rule(profit), Rule(profit, per_work=work)]
    for rule in rules:
        yield encoding_of(problem, *dispatch(data, rule))


def order_by_order(problem: Problem) -> Iterator[Encoding]:
    """Whole orders in turn: the most urgent, the most rewarding for their work, and mixtures of the two."""
    data = problem.shop
    orders, steps = data.orders, data.steps
    quickest = np.append(np.where(data.modes["agent"] == NONE, 0, data.modes["work"]), 0)
    step_work = quickest[np.where(steps["mode_count"] > 0, steps["first_mode"], steps["running"])]
    work = np.bincount(steps["order"], step_work, len(orders))
    at_stake = problem.ceilings[1] - orders["forfeit"]
    effort = work / np.maximum(at_stake, 1e-9)
    due = np.minimum(orders["due_at"], orders["deadline"])
    if orders["late_cost"].any():  # an order that is late in any case should make no other late
        is_late = np.bincount(steps["order"], problem.earliest[1] > due[steps["order"]], len(orders)) > 0
        due = np.where(is_late, problem.horizon + work, due)
    keys = [effort, due, orders["deadline"], -at_stake]
    keys += [due / _typical(due) + weight * effort / _typical(effort) for weight in (0.03, 0.1, 0.3, 1)]
    # Under overload, the orders that cost most for what they bring only get the room that is left.
    keys += [due + 2 * problem.horizon * (effort > np.quantile(effort, kept)) for kept in _KEPT_SHARES]
    for key in (*_campaigns(problem, due), *keys):
        sequence = np.argsort(key[steps["order"]], kind="stable")
        yield Encoding(sequence, steps["running"].copy(), np.zeros(len(orders), int))


def _campaigns(problem: Problem, due: Floats) -> Iterator[Floats]:
    """Keys that cut the orders into ever more stretches by due date, and keep a family together in each."""
    if not problem.has_setups:
        return
    steps, count = problem.shop.steps, len(due)
    of_step = np.append(problem.shop.modes["family"], NONE)[steps["first_mode"]]
    families, ranks = np.full(count, NONE), np.argsort(np.argsort(due, kind="stable"))
    np.maximum.at(families, steps["order"], of_step)
    for stretches in (2**power for power in range(count.bit_length())):
        campaigns = np.unique(ranks * stretches // count + stretches * families, return_inverse=True)[1]
        firsts = np.full(count, count)
        np.minimum.at(firsts, campaigns, ranks)
        yield firsts[campaigns] + ranks / count


def _typical(values: Floats) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0
