"""The solvers find the best plan, keep to their time, and can be cancelled."""

from itertools import permutations, product
from math import inf
from random import Random
from time import monotonic

import pytest

from app.core.errors import InvalidInput
from app.examples import example_model, example_snapshot
from app.scheduling import Budget, Disruption, formulate, solve
from app.scheduling.cpsat import improve_neighbourhoods
from app.scheduling.search import best_dispatch
from app.simulation import Run, Scenario, replicate, set_up
from benchmarks.snapshots import HEURISTICS, congested, overloaded
from tests.building import HOUR, fixed, model, order, state, task
from tests.simulation.test_engines_agree import random_scenario

SOLVERS = ["auto", "search", "cpsat", "stn"]


def three_stage():
    return formulate(example_model("three-stage"), state(*example_snapshot("three-stage").orders))


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_earns_the_papers_optimum(solver):
    outcome = solve(three_stage(), Budget(60, iterations=20_000), solver)
    assert outcome.solution.profit == pytest.approx(8810)
    assert outcome.solution.done_at.max() <= 14 * HOUR  # several plans earn this, and all serve every order
    assert outcome.optimal == (solver != "search")
    assert outcome.bound == pytest.approx(8810 if outcome.optimal else 9000)


def profit_by_hand(terms, done):
    due, lost, value = terms
    if done > lost:
        return 0
    return value * (1.1 - 0.1 * done / due if done <= due else 0.7 - 0.35 * (done - due) / (lost - due))


def brute_force(hours, terms, releases):
    """Every choice of orders and agents, and every sequence on both tasks. Ann also does the second task."""
    best = 0
    for size in range(1, len(terms) + 1):
        for first_turns in permutations(range(len(terms)), size):
            visits = [(n, stage) for n in first_turns for stage in (0, 1)]
            for turns in permutations(visits):
                if [n for n, stage in turns if stage == 0] != list(first_turns) or any(
                    turns.index((n, 0)) > turns.index((n, 1)) for n in first_turns
                ):
                    continue
                for seconds in product(["ann", "bob"], repeat=size):
                    free, done = {"ann": 0, "bob": 0}, dict(enumerate(releases))
                    for n, stage in turns:
                        agent = seconds[first_turns.index(n)] if stage else "ann"
                        free[agent] = done[n] = max(free[agent], done[n]) + hours[n, stage, agent]
                    best = max(best, sum(profit_by_hand(terms[n], done[n]) for n in first_turns))
    return best


@pytest.mark.parametrize(("seed", "shortest"), [*product(range(5), [1]), *product(range(3), [-2])])
def test_solvers_match_brute_force(seed, shortest):
    random = Random(seed)
    hours = {key: max(random.randint(shortest, 4), 0) for key in product(range(3), (0, 1), ("ann", "bob"))}
    terms = [(due := random.randint(3, 8), due + random.randint(1, 3), random.uniform(1, 9)) for _ in "abc"]
    releases = [random.randint(0, 2) for _ in terms]

    def stage(number, *agents):
        cases = [({"class": str(n), "agent": a}, hours[n, number, a]) for n in range(3) for a in agents]
        overrides = [{"when": when, "duration": fixed(time)} for when, time in cases]
        return task(f"stage-{number}", fixed(1), *agents, overrides=overrides)

    orders = [
        order(
            *(str(n), releases[n]),
            **{"order_class": str(n), "earliest_at": 0, "due_at": due, "lost_at": lost},
            profit={"early": 1.1 * value, "due": value, "late": 0.7 * value, "final": 0.35 * value},
        )
        for n, (due, lost, value) in enumerate(terms)
    ]
    problem = formulate(model([stage(0, "ann"), stage(1, "ann", "bob")]), state(*orders))
    expected = brute_force(hours, terms, releases)
    for solver in SOLVERS:
        outcome = solve(problem, Budget(60, iterations=20_000), solver)
        assert outcome.solution.profit == pytest.approx(expected), solver
        assert outcome.optimal or solver == "search"


def is_refused(drawn):
    """The solvers refuse timers, and batches whose wait has no estimate or depends on a limit."""
    batches = [node.batch for node in drawn.nodes if getattr(node, "batch", None)]
    return drawn.timers or any(b.limit or not (b.times or b.max_wait or b.max_gap) for b in batches)


@pytest.mark.parametrize("seed", range(16))
def test_plans_are_valid_and_within_each_others_bounds_on_any_model(seed):
    """Calendars, overtime, groups, loops, delays and work under way, all at random."""
    random = Random(seed)
    while is_refused((scenario := random_scenario(random)).model):
        pass
    some = state(*random.sample(scenario.state.orders, min(len(scenario.state.orders), 3)))
    limits = Disruption(max_preemptions=seed % 3, preemption_penalty=seed % 2, resumption_time=60)
    problem = formulate(scenario.model, some, limits, horizon=30 * HOUR)
    searched = solve(problem, Budget(60, iterations=2000), "search")
    exact = solve(
        problem, Budget(0.4), "stn" if seed % 2 == 0 and not problem.has_setups else "cpsat", time_step=HOUR
    )
    assert searched.solution.worth <= exact.ceiling + 1e-6
    assert searched.solution.worth >= best_dispatch(problem).worth


@pytest.mark.parametrize("solver", SOLVERS)
def test_rounded_durations_prove_nothing_false(solver):
    """Seven orders of a seventh of an hour fit into an hour, but not once each is rounded up."""
    orders = state(*(order(str(n), due_at=1, lost_at=1, profit=10) for n in range(7)))
    problem = formulate(model([task("work", fixed(1), "ann")], agents=[{"id": "ann", "speed": 7}]), orders)
    outcome = solve(problem, Budget(60, iterations=500), solver)
    assert (outcome.solution.profit, outcome.optimal, outcome.bound) == (60, False, pytest.approx(70))


def test_an_optimum_that_rounding_cannot_change_is_still_proved():
    curve = {"early": 10, "due": 10, "late": 5}
    orders = state(*(order(str(n), due_at=0.5, lost_at=0.5, profit=curve) for n in range(5)))
    problem = formulate(model([task("work", fixed(1), "ann")], agents=[{"id": "ann", "speed": 7}]), orders)
    outcome = solve(problem, Budget(60, iterations=500))
    assert (outcome.solution.profit, outcome.optimal, outcome.bound) == (30, True, 30)


def test_an_exact_solver_that_ends_below_the_best_rule_gives_way_to_it():
    """On a grid of four hours, at most one of the five orders is done before it is lost."""
    outcome = solve(three_stage(), Budget(60), "stn", time_step=4 * HOUR)
    assert outcome.solution.profit >= 8170
    assert "best dispatch rule" in outcome.warnings[-1]


def test_waiting_is_planned_where_it_pays():
    rising = order("a", due_at=5, lost_at=9, profit={"early": 1, "due": 6, "late": 0})
    outcome = solve(formulate(model([task("work", fixed(1))]), state(rising)), Budget(60))
    assert (outcome.solution.done_at[0], outcome.solution.profit, outcome.optimal) == (5 * HOUR, 6, True)


@pytest.mark.parametrize("instance", [congested(25), overloaded(40)])
def test_auto_earns_at_least_what_each_simulated_rule_does(instance):
    process, orders = instance
    planned = solve(formulate(process, orders), Budget(0.3)).solution.profit
    for policy in HEURISTICS.values():
        setup = set_up(Scenario(with_fixed_durations(process, policy), orders, 100 * HOUR))
        assert planned >= replicate(setup, range(1)).totals["profit"][0]


def with_fixed_durations(process, policy):
    def settled(part):
        return part.model_dump() | {"duration": {"type": "fixed", "value": part.duration.mean}}

    tasks = {t.id: settled(t) | {"overrides": [*map(settled, t.overrides)]} for t in process.tasks}
    return process.replace(nodes=[tasks.get(n.id, n) for n in process.nodes], policy=policy, arrivals=None)


def test_the_simulation_earns_what_the_plan_promises():
    solution = solve(three_stage(), Budget(60), "cpsat").solution
    orders = state(*example_snapshot("three-stage").orders)
    scenario = Scenario(example_model("three-stage"), orders, 20 * HOUR, plan=solution.plan())
    assert Run(set_up(scenario)).finish().totals["profit"] == pytest.approx(8810)


def test_neighbourhoods_improve_on_a_dispatch_rule():
    start = best_dispatch(formulate(*congested(12)))
    assert improve_neighbourhoods(start, Budget(90, iterations=5)).worth > start.worth


def test_a_counted_search_is_repeatable():
    problem = formulate(*overloaded(12))
    first, second = (solve(problem, Budget(iterations=3000), "search", seed=3).solution for _ in "ab")
    assert (first.starts == second.starts).all()


def test_a_grid_too_large_is_refused_with_a_step_that_fits():
    problem = formulate(*overloaded(20))
    with pytest.raises(InvalidInput, match=r"a time_step of (\d+) seconds would fit") as refusal:
        solve(problem, Budget(inf), "stn", time_step=1)
    step = int(str(refusal.value).split("a time_step of ")[2].split()[0])
    assert not solve(problem, Budget(0.1), "stn", time_step=step).optimal


def test_a_coarse_grid_proves_nothing():
    outcome = solve(three_stage(), Budget(60), "stn", time_step=2 * HOUR)
    assert not outcome.optimal
    assert outcome.bound >= 8810
    assert "rounded" in outcome.warnings[0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_cancelling_stops_a_solve(solver):
    class Cancelled(Exception):
        pass

    def progress(_):
        if monotonic() > began + 0.3:
            raise Cancelled

    problem, began = formulate(*overloaded(30)), monotonic()
    with pytest.raises(Cancelled):
        solve(problem, Budget(600, progress=progress), solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_no_time_at_all_the_plan_is_a_dispatch_rules(solver):
    outcome = solve(three_stage(), Budget(0), solver)
    assert outcome.solution.profit >= 8170
    assert not outcome.optimal
