"""The decisions that both engines make by calling the same code: draws, routes, priorities and arrivals."""

from math import exp, floor, inf, isnan, nan

from app.core.compilation import NONE, Row, Rows, portable
from app.core.random_numbers import subkey, uniform
from app.process.profit import profit_at
from app.process.sampling import draw, draw_remainder, normal_score, survival
from app.process.stock.shortages import covered_at
from app.process.timetable import ALWAYS, advance, on_tick, working_time
from app.simulation.cases import case_for, time_for_units, value_of
from app.simulation.compilation import outlined, shared
from app.simulation.tables import (
    ANY,
    DESIGNATED,
    PLANNED,
    PREEMPTED,
    SHORTEST_QUEUE,
    InitialState,
    Tables,
    Visit,
)
from app.simulation.variation import (
    correlated_tail,
    drawn_example,
    feature,
    fit_error,
    lognormal_factor,
    week_score,
)

_DURATION, _ROUTE, _FIRST_ASKED, _TIE = range(4)
_GAP, _PROFILE, _DUE, _PATIENCE, _VALUE, _PLACE, _EXAMPLE, _SLOWNESS = range(8)
_DEMAND = 0x5DEECE66D  # stands for the arrivals where a node has its key

_NEVER = 1e10  # stands in for infinity where differences must survive a sum


@portable
def in_phase(tables: Tables, phase: int) -> Tables:
    """The tables with only this phase's rows, so that `phases[0]` is this phase."""
    t, count = tables, len(tables.phases)
    nodes, agents, profiles = len(t.nodes) // count, len(t.agents) // count, len(t.profiles) // count
    return Tables(
        t.phases[phase : phase + 1],
        t.nodes[phase * nodes : (phase + 1) * nodes],
        t.agents[phase * agents : (phase + 1) * agents],
        t.profiles[phase * profiles : (phase + 1) * profiles],
        *t[4:],
    )


@shared
def _random_number(tables: Tables, order: Row, visit: Visit, purpose: int) -> float:
    return uniform(order.key ^ tables.nodes[visit.node].key, visit.number * 4 + purpose)


@shared
def _after(tables: Tables, calendar: int, start: float, work: float) -> float:
    return on_tick(start + work) if calendar == ALWAYS else _advance(tables, calendar, start, work)


@outlined
def _advance(tables: Tables, calendar: int, start: float, work: float) -> float:
    return advance(tables.spans, tables.bounds, calendar, start, work)


@outlined
def _working_time(tables: Tables, calendar: int, start: float, end: float) -> float:
    return working_time(tables.spans, tables.bounds, calendar, start, end)


@shared
def expected_work(tables: Tables, subject: int, order: Row, visit: Visit) -> float:
    return value_of(tables, case_for(tables, subject, order, visit), order)


@shared
def is_settled(tables: Tables, subject: int, order: Row) -> bool:
    """Whether the order's draw is the same whatever it passes in the meantime."""
    return tables.cases[tables.first_case[subject, order.profile]].always_holds


@shared
def work_left(tables: Tables, subject: int, order: Row, visit: Visit, spent: float) -> float:
    case, tail = case_for(tables, subject, order, visit), _random_number(tables, order, visit, _DURATION)
    if spent > 0 or tables.nodes[visit.node].varies:
        return _varied_work_left(tables, case, order, visit, spent, tail)
    return max(0.0, draw(tables.distributions[case.distribution], tables.values, tail))


@shared
def work_left_after(tables: Tables, subject: int, order: Row, visit: Visit, worked: float) -> float:
    """For work under way. While its setup lasts, `worked` is below zero by what is left of that."""
    return work_left(tables, subject, order, visit, max(worked, 0.0)) + max(-worked, 0.0)


@outlined
def _varied_work_left(
    tables: Tables, case: Row, order: Row, visit: Visit, spent: float, tail: float
) -> float:
    distribution, node = tables.distributions[case.distribution], tables.nodes[visit.node]
    factor, extra_left = 1.0, 0.0
    if node.varies:
        factor = exp(feature(tables.features, order, case.effects))
        factor *= fit_error(order.stream ^ node.key, node.uncertainty)
        spent = spent / factor - time_for_units(tables, case, order)
        spent, extra_left = max(spent, 0.0), max(-spent, 0.0)
        if node.persistence or node.swing:
            still_going = survival(distribution, tables.values, spent) if spent > 0 else 1.0
            tail = correlated_tail(node, order, visit.joined_at, tail, still_going)
        if node.stock_share and order.has_stock_data:
            # The longest draws were waits for stock, and this order's own is simulated.
            still_going = survival(distribution, tables.values, spent) if spent > 0 else 1.0
            if still_going <= node.stock_share:
                return 0.0
            tail += (1 - tail) * node.stock_share / still_going
    return factor * (extra_left + draw_remainder(distribution, tables.values, spent, tail))


@shared
def delay_ends_at(tables: Tables, order: Row, visit: Visit, now: float) -> float:
    node = tables.nodes[visit.node]
    spent = 0.0
    if visit.joined_at < now:
        spent = _working_time(tables, node.calendar, visit.joined_at, now)
    step, at_least = node.rounded_to, spent
    if step and visit.joined_at < now:  # anything shorter would round to a time that has passed
        at_least = (floor(spent / step) + 0.5) * step
    left = work_left(tables, node.subject, order, visit, at_least)
    if step:
        whole = floor((at_least + left) / step + 0.5) * step
        # With a second more, it ends as a shift begins and not with the shift before.
        left = whole - spent + (whole > 0 and node.calendar != ALWAYS)
    return _after(tables, node.calendar, now, left)


@shared
def timer_expires_at(tables: Tables, order: Row, visit: Visit, now: float) -> float:
    """Unlike a delay, a timer that is overdue expires at once: no event would have told of its expiry."""
    node = tables.nodes[visit.node]
    duration = work_left(tables, node.subject, order, visit, 0.0)
    return max(_after(tables, node.calendar, visit.joined_at, duration), now)


@shared
def stock_ready_at(tables: Tables, order: Row, task: int) -> float:
    """When the order has all the stock that it needs at this node."""
    if not (tables.nodes[task].needs_stock and order.has_stock_data):
        return -inf
    return _covered_at(tables, order)


@outlined
def _covered_at(tables: Tables, order: Row) -> float:
    t = tables
    return covered_at(
        t.shortage_bounds, t.shortages, t.receipts, t.distributions, t.values, order.serial, order.stream
    )


@shared
def work_ends_at(tables: Tables, agent: int, start: float, work: float) -> float:
    row = tables.agents[agent]
    return _after(tables, row.work_calendar, start, work if row.speed == 1 else work / row.speed)


@shared
def work_done(tables: Tables, agent: int, start: float, end: float) -> float:
    row = tables.agents[agent]
    is_plain = row.work_calendar == ALWAYS
    return (end - start if is_plain else _working_time(tables, row.work_calendar, start, end)) * row.speed


@shared
def setback(tables: Tables, task: int, outcome: int) -> float:
    """The work that is lost when a task is put down for this reason."""
    return tables.nodes[task].resumption_time if outcome == PREEMPTED else 0.0


@shared
def chosen_route(tables: Tables, order: Row, visit: Visit) -> int:
    """The node that follows an exclusive gateway."""
    node = tables.nodes[visit.node]
    target = node.next_node
    if node.edge_count > 1:
        chance = _random_number(tables, order, visit, _ROUTE)
        if node.varies:
            total = 0.0
            for index in range(node.first_edge, node.first_edge + node.edge_count):
                total += value_of(tables, case_for(tables, tables.edges[index].subject, order, visit), order)
            chance *= total
        for index in range(node.first_edge, node.first_edge + node.edge_count):
            probability = value_of(tables, case_for(tables, tables.edges[index].subject, order, visit), order)
            if probability > 0:
                target = tables.edges[index].target
                chance -= probability
                if chance < 0:
                    break
    return target


@shared
def subject_for(tables: Tables, task: int, agent: int) -> int:
    """The subject of an agent's durations at a task, or `NONE` if the agent does not do it."""
    return NONE if agent == NONE else tables.subjects[tables.nodes[task].first_subject + agent]


@shared
def planned_agent(tables: Tables, order: Row, task: int) -> int:
    return tables.planned_agent[order.serial, task] if order.serial < len(tables.planned_agent) else NONE


@shared
def milliseconds(work: float) -> int:
    """Backlogs are whole numbers, so that their sums do not depend on the order of adding."""
    return int(min(max(work, 0.0), _NEVER) * 1000)


@shared
def queue_cost(
    tables: Tables, candidate: Row, order: Row, visit: Visit, now: float, load: int, backlog: int
) -> float:
    """How unattractive an agent is who holds `load` orders and `backlog` milliseconds of expected work."""
    rule, seats = tables.phases[0].assignment, tables.agents[candidate.agent].seats
    if seats == 0:
        return inf
    if rule == ANY:
        return 0.0
    if rule == SHORTEST_QUEUE:
        return load / seats
    wait = backlog / (1000 * seats) if load >= seats else 0.0
    work = wait + expected_work(tables, candidate.subject, order, visit)
    agent = tables.agents[candidate.agent]
    cost = min(_after(tables, agent.calendar, now, work / agent.speed), _NEVER / 2)
    return cost - _NEVER * tables.affinity[candidate.subject, order.profile] if rule == DESIGNATED else cost


@shared
def tie_break(tables: Tables, agent: int, order: Row, visit: Visit) -> float:
    """Among agents of equal cost the lowest wins. A group wins as often as its members would together."""
    row = tables.agents[agent]
    chance = uniform(order.key ^ tables.nodes[visit.node].key ^ row.key, visit.number * 4 + _TIE)
    return 1 - (chance ** (1 / row.seats) if row.seats > 1 else chance)


@shared
def first_asked(tables: Tables, order: Row, visit: Visit) -> int:
    """Under `first_free`, which of a task's candidates is asked first whether it is free."""
    return int(_random_number(tables, order, visit, _FIRST_ASKED) * tables.nodes[visit.node].candidate_count)


@shared
def priority(tables: Tables, order: Row, visit: Visit, expected: float, now: float) -> float:
    """Higher goes first. It is set on joining a queue, and again on being interrupted."""
    if planned_agent(tables, order, visit.node) != NONE:
        return PLANNED - tables.planned_start[order.serial, visit.node]
    return sort_key(tables, 0, order, visit, expected, now)


@shared
def sort_key(tables: Tables, number: int, order: Row, visit: Visit, expected: float, now: float) -> float:
    """Key 0 is the priority, which alone can preempt. Each further key breaks the ties of those before."""
    weights = tables.weights[tables.phases[0].first_key + number]
    by_profit = weights.per_profit * profit_at(order, now) if weights.per_profit else 0.0
    if not weights.has_others:
        return by_profit
    return (
        by_profit
        + weights.per_due * min(order.due_at, _NEVER)
        + weights.per_remaining * expected
        + weights.per_segment * tables.profiles[order.profile].segment_rank
        + weights.per_release * order.released_at
        + weights.per_joined * visit.joined_at
        + weights.per_class * tables.profiles[order.profile].class_rank
        + feature(tables.features, order, weights.ranking)
    )


@shared
def priority_under_way(tables: Tables, at_start: float, expected: float, done: float) -> float:
    """Only `shortest_remaining` changes while work goes on."""
    if at_start > PLANNED / 2:
        return at_start
    return at_start - tables.weights[tables.phases[0].first_key].per_remaining * min(done, expected)


@shared
def stream_of(initial: InitialState, replication: int) -> int:
    return subkey(subkey(initial.seed, 1), replication)


@shared
def arrival_gap(tables: Tables, stream: int, arrival: int, now: float) -> float:
    """The time from `now` to the n-th arrival, before the demand factor and the weekly profile."""
    phase = tables.phases[0]
    if phase.interarrival == NONE:
        return inf
    gap = draw(
        tables.distributions[phase.interarrival], tables.values, uniform(subkey(stream, arrival), _GAP)
    )
    if phase.demand_swing:
        gap /= lognormal_factor(phase.demand_swing, week_score(stream ^ _DEMAND, now))
    return gap / fit_error(stream ^ _DEMAND, phase.demand_uncertainty)


@shared
def arrives_at(tables: Tables, start: float, gap: float) -> float:
    phase = tables.phases[0]
    if phase.demand == 0 or gap == inf:
        return inf
    return _after(tables, phase.demand_calendar, start, gap / phase.demand)


@shared
def gap_used(tables: Tables, start: float, end: float) -> float:
    phase = tables.phases[0]
    return _working_time(tables, phase.demand_calendar, start, end) * phase.demand


@outlined
def _draw_term(tables: Tables, distribution: int, order: Row, purpose: int, default: float) -> float:
    return (
        default
        if distribution == NONE
        else draw(tables.distributions[distribution], tables.values, uniform(order.key, purpose))
    )


@outlined
def draw_missing_terms(tables: Tables, order: Row, profiles: Rows) -> None:
    phase = tables.phases[0]
    if order.profile == NONE:
        chance = uniform(order.key, _PROFILE)
        order.profile = 0
        for index in range(len(profiles) - 1):
            order.profile += profiles[index].cumulative_share < chance
    if order.example_count:
        chance = uniform(order.key, _EXAMPLE)
        order.example = drawn_example(tables.features, order.first_example, order.example_count, chance)
    if phase.has_slowness:
        order.slowness += order.slowness_std * normal_score(uniform(order.key, _SLOWNESS))
    if isnan(order.due_at):
        order.due_at = on_tick(order.released_at + _draw_term(tables, phase.due_after, order, _DUE, inf))
        order.lost_at = on_tick(
            order.due_at + _draw_term(tables, phase.lost_after_due, order, _PATIENCE, inf)
        )
    if isnan(order.due_profit):
        value = _draw_term(tables, phase.value, order, _VALUE, 0.0)
        order.early_profit = value * phase.early_factor
        order.due_profit = value * phase.due_factor
        order.late_profit = value * phase.late_factor
        order.final_profit = value * phase.final_factor
        order.lost_profit = value * phase.lost_factor


@shared
def make_arrival(tables: Tables, order: Row, stream: int, arrival: int, serial: int, now: float) -> None:
    order.serial, order.key, order.watched = serial, subkey(stream, arrival), False
    order.released_at = order.earliest_at = now
    order.has_stock_data = False
    order.passed = order.given = order.example = 0
    order.first_example, order.example_count = tables.phases[0].first_example, tables.phases[0].example_count
    order.slowness, order.slowness_std, order.stream = 0.0, 1.0, stream
    order.profile, order.due_at, order.due_profit = NONE, nan, nan
    draw_missing_terms(tables, order, tables.profiles)
    order.leaves_at = order.lost_at


@shared
def prepare_known_order(tables: Tables, order: Row, initial: InitialState, stream: int) -> None:
    """Gives a copy of an order of the initial state its random key and missing terms for a replication."""
    order.key, order.stream = subkey(stream, order.key), stream
    draw_missing_terms(tables, order, initial.likely_profiles[order.mix])


@shared
def placed_at(initial: InitialState, place: Row, order: Row) -> int:
    """The node at which a branch stands in this replication."""
    index = place.first_option
    if initial.options[index].cumulative_chance < 1:
        chance = uniform(subkey(order.key, initial.options[index].node), _PLACE)
        while initial.options[index].cumulative_chance < chance:
            index += 1
    return initial.options[index].node
