"""Plans with sequence-dependent setups, and without profits, against known optima."""

from dataclasses import replace
from itertools import accumulate, pairwise, permutations, product
from random import Random

import numpy as np
import pytest

from app.core.errors import InvalidInput
from app.process.state import OpenOrder, Position
from app.scheduling import Budget, formulate, solve
from app.scheduling.checker import faults
from app.simulation import Scenario, replicate, set_up
from tests.building import HOUR, OFFICE, at, fixed, model, order, state, task

both_solvers = pytest.mark.parametrize("solver", ["search", "cpsat"])


def painting(agent=None, changeovers=(), **more):
    setup = {"attribute": "colour", "duration": 2 * HOUR, "changeovers": changeovers}
    paint = task("paint", fixed(0), "ann", setup=setup, per_unit=HOUR, **more)
    return model([paint], agents=[{"id": "ann", **(agent or {})}], calendars={"office": OFFICE})


def job(name, colour=None, hours=1, **terms):
    return order(str(name), attributes={"colour": colour, "quantity": hours}, **terms)


def solved(process, now, solver):
    return solve(formulate(process, now), Budget(60, iterations=20_000), solver)


def simulated(process, now, solution):
    scenario = Scenario(process, now, 999 * HOUR, plan=solution.plan(), watch=solution.problem.orders)
    return replicate(set_up(scenario), range(1)).completions[0]


@both_solvers
@pytest.mark.parametrize(("seed", "members"), [*product(range(3), (1, 2))])
def test_the_profit_is_the_best_of_all_choices_of_orders_members_and_sequences(solver, seed, members):
    """The changeovers need not obey the triangle inequality, so an order may be worth doing as a bridge."""
    random = Random(seed)
    change = {pair: random.randint(0, 5) for pair in permutations("abc", 2)}
    jobs = [(random.choice("abc"), random.randint(1, 3), random.randint(3, 12), 2**n) for n in range(5)]

    def earned(turns):
        colours = ["a", *(colour for colour, *_ in turns)]
        hours = (change.get(pair, 0) + turn[1] for pair, turn in zip(pairwise(colours), turns, strict=True))
        is_in_time = all(end <= turn[2] for end, turn in zip(accumulate(hours), turns, strict=True))
        return is_in_time * sum(turn[3] for turn in turns)

    cuts = [(first, last) for first in range(6) for last in range(first, 6 if members == 2 else first + 1)]
    best = max(earned(turns[:a]) + earned(turns[a:b]) for turns in permutations(jobs) for a, b in cuts)
    listed = [{"from": a, "to": b, "duration": hours * HOUR} for (a, b), hours in change.items()]
    orders = [job(value, c, hours, due_at=lost, lost_at=lost, profit=value) for c, hours, lost, value in jobs]
    now = state(*orders, setups={"ann": ("a",) * members})
    outcome = solved(painting({"count": members}, listed), now, solver)
    assert outcome.solution.profit == best
    assert outcome.optimal or solver == "search"


@both_solvers
def test_a_setup_takes_working_time_at_the_agents_speed_and_the_simulation_agrees(solver):
    process = painting({"calendar": "office", "speed": 0.5})
    now = state(job(0, "a"), job(1, "b"), job(2, "a"), job(3, "b"), job(4, "b"), setups={"ann": ("a",)})
    solution = solved(process, now, solver).solution
    assert sorted(solution.done_at / HOUR) == [11, 13, 24 + 11, 24 + 13, 24 + 15]
    assert solution.setups.sum() == 4 * HOUR
    assert simulated(process, now, solution).tolist() == solution.done_at.tolist()


@both_solvers
def test_work_under_way_ends_its_setup_and_passes_it_on(solver):
    begun = Position({"paint": 1}, at(-1), agent="ann", started_at=at(-1), setup_time=2 * HOUR)
    now = state(
        OpenOrder(job(0, "b", released=-1), (begun,)), job(1, "a"), job(2, "b"), setups={"ann": ("a",)}
    )
    assert (solved(painting(), now, solver).solution.done_at / HOUR).tolist() == [2, 6, 3]


def test_a_large_group_is_planned_with_a_setup_before_each_task():
    now = state(*(job(n, "a") for n in range(60)))
    assert set(solved(painting({"count": 30}), now, "search").solution.done_at / HOUR) == {3, 6}


def test_many_orders_need_one_setup_for_each_family():
    now = state(*(job(n, "abcde"[n % 5]) for n in range(200)))
    assert solve(formulate(painting(), now), Budget(iterations=50)).solution.done_at.max() == 210 * HOUR


def test_the_checker_misses_no_setup():
    solution = solved(painting(), state(job(0, "a"), job(1, "b")), "search").solution
    hasty = replace(solution, ends=solution.starts + np.where(solution.starts > 0, 1, 3) * HOUR)
    assert ["with any setup" in fault for fault in faults(hasty)] == [True]


def test_stn_refuses_setups_by_name():
    with pytest.raises(InvalidInput, match="stn cannot plan a task's `setup`"):
        solved(painting(), state(job(0, "a")), "stn")


@both_solvers
@pytest.mark.parametrize("seed", range(3))
def test_without_profits_the_fewest_orders_are_late_and_then_by_least(solver, seed):
    random = Random(seed)
    jobs = [(random.randint(1, 6), random.randint(2, 12)) for _ in range(6)]

    def lateness(ends, dues):
        hours = [max(end - due, 0) for end, due in zip(ends, dues, strict=True)]
        return np.count_nonzero(hours), sum(hours)

    best = min(
        lateness(accumulate(h for h, _ in turns), [d for _, d in turns]) for turns in permutations(jobs)
    )
    now = state(*(job(n, None, hours, due_at=due) for n, (hours, due) in enumerate(jobs)))
    assert lateness(solved(painting(), now, solver).solution.done_at / HOUR, [d for _, d in jobs]) == best
