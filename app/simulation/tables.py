"""A simulation as flat arrays: what both engines read, and what they write.

Times are seconds after the state's instant. Names are indexes, and `NONE` stands for no name.

A subject is anything whose duration or probability can be overridden: an agent at a task, a delay or an
edge. Its cases are its overrides, the most specific first, and then its default.
"""

from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, Rows, record
from app.process.profit import TERM_FIELDS

START, END, TASK, DELAY, PARALLEL, EXCLUSIVE, TIMER = range(7)
SHORTEST_QUEUE, FASTEST_QUEUE, ANY, DESIGNATED, FIRST_FREE = range(5)
ANYBODY = -2
"""A planned agent that matches no candidate, so the work keeps its planned rank and the policy assigns it."""
PLANNED = 1e12
"""Added to the priority of planned work, which puts it before all other."""
NO_FAMILY = 0.0
"""Of an order that needs no setup, a seat whose setup is not known, or either side of a changeover."""
MOST_SETUPS = 100
"""So many seats of a group keep their setup. That bounds the search for one, where a group is unlimited."""
SHARE_COLUMN = 0
"""The column of `Tables.features` that holds an example's cumulative share."""

NODE = record(
    kind=int,
    key=int,
    first_edge=int,
    edge_count=int,
    edges_in=int,
    next_node=int,  # where its first edge leads
    first_candidate=int,
    candidate_count=int,
    first_subject=int,  # a task's place in `subjects`
    subject=int,  # a delay's or timer's row of `first_case`
    calendar=int,
    milestone=int,  # the bit that this task or parallel gateway sets in an order's `passed`, or zero
    timers=int,  # the bits of the timers that are attached to it
    timer_bit=int,  # a timer's own, or zero
    interrupting=bool,
    preemptible=bool,
    resumption_time=float,
    needs_stock=bool,
    reshuffled=bool,  # its work is handed out afresh when this phase begins
    varies=bool,  # its durations or probabilities depend on more than their case: see `variation`
    persistence=float,
    swing=float,
    uncertainty=float,
    rounded_to=float,
    stock_share=float,
    batched=bool,
    runs=int,  # a calendar whose shifts begin at the batch's set times, or `NONE`
    batch_limit=int,  # zero for none, as is the next
    batch_size=int,
    max_wait=float,  # infinite for none, as is the next
    max_gap=float,
    family=int,  # the column of `features` that holds an order's setup family, or `NONE`
    setup_time=float,
    first_changeover=int,
    changeover_count=int,
)
CHANGEOVER = record(source=float, target=float, seconds=float)
"""A task's are sorted by their families."""
SEAT = record(family=float, used_at=float, is_taken=bool)
"""The setup of one member of an agent."""
EDGE = record(target=int, subject=int)
CANDIDATE = record(agent=int, subject=int)
"""An agent who may do a task, and the subject that holds its durations there."""
AGENT = record(
    key=int,
    seats=int,
    calendar=int,
    work_calendar=int,
    speed=float,
    first_pool=int,
    pool_count=int,
    # See `call_in_rules`. An agent with no call-in has no levels.
    level=int,
    first_level=int,
    level_count=int,
    first_watched=int,  # in `pools`: the tasks whose orders are the backlog
    watched_count=int,
)
LEVEL = record(above=int, until=int, seats=int, calendar=int, work_calendar=int)
CASE = record(
    always_holds=bool,  # for the profiles that lead to it
    agent=int,
    after=int,
    min_visit=int,
    min_age=float,
    passed=int,
    condition=int,  # the column of `features` that must reach `parts`
    parts=int,
    distribution=int,
    value=float,
    per_unit=float,
    units=int,  # a column of `features`, as is the next
    effects=int,
)
"""One override, with its mean duration or probability. A subject's last case always holds."""
PROFILE = record(segment_rank=float, class_rank=float, cumulative_share=float)
"""A combination of class, segment and customer that the model tells apart."""
WEIGHTS = record(
    per_joined=float,
    per_profit=float,
    per_due=float,
    per_remaining=float,
    per_segment=float,
    per_release=float,
    per_class=float,
    ranking=int,  # a column of `features` that is added, or `NONE`
    has_others=bool,  # than the weight of profit
)
"""What a unit of each quantity adds to one key by which queues are sorted."""
PHASE = record(
    until=float,
    start_node=int,
    assignment=int,
    interrupts=bool,
    has_slowness=bool,
    has_call_ins=bool,
    first_key=int,  # the row of `weights` for the priority. Those for its tie-breaks follow
    tie_breaks=int,
    sort_rules=int,  # how many of the keys come before `same_setup`
    max_skips=int,  # zero without `same_setup`
    max_wait=float,
    # Arrivals: their rate, their weekly profile, four distributions and the profit factors.
    demand=float,
    demand_calendar=int,
    demand_swing=float,
    demand_uncertainty=float,
    first_example=int,
    example_count=int,
    interarrival=int,
    due_after=int,
    lost_after_due=int,
    value=int,
    early_factor=float,
    due_factor=float,
    late_factor=float,
    final_factor=float,
    lost_factor=float,
)
"""A period in which the model stays the same."""


class Tables(NamedTuple):
    """`nodes`, `agents` and `profiles` hold a block of rows for each phase; `rules.in_phase` picks one."""

    phases: Rows
    nodes: Rows
    agents: Rows
    profiles: Rows
    edges: Rows
    candidates: Rows
    pools: Ints  # the tasks whose common queue an agent serves under `first_free`
    subjects: Ints  # for each task, by agent: the subject of the agent's durations there, or `NONE`
    first_case: Ints  # by subject (a candidate, a delay or an edge) and profile
    affinity: Ints  # by subject and profile: 2 designated for it, 1 designated for none, 0 for others
    cases: Rows
    distributions: Rows
    values: Floats
    spans: Rows
    bounds: Ints
    planned_agent: Ints  # by known order and node; no rows without a plan
    planned_start: Floats
    features: Floats  # see `feature_table`
    shortage_bounds: Ints  # these three are as in `Shortages`
    shortages: Rows
    receipts: Rows
    weights: Rows
    changeovers: Rows
    levels: Rows


ORDER = record(
    **TERM_FIELDS,
    leaves_at=float,  # `lost_at`, unless the customer is taken never to give up
    serial=int,  # known orders in the state's order, then arrivals
    key=int,
    profile=int,
    watched=bool,
    has_stock_data=bool,
    is_probe=bool,
    copy_number=np.int32,  # among the copies of one order, its number from one; otherwise zero
    mix=int,  # the row of `likely_profiles` from which its profile is drawn
    branches=int,
    passed=int,
    given=int,  # its two rows of `features`
    example=int,
    first_example=int,  # the rows from which `example` is drawn
    example_count=int,
    slowness=float,
    slowness_std=float,  # of the draw that a replication adds to it
    stream=int,  # the replication's key, for what all orders share
)
"""A profile of `NONE`, or a due date or profit that is NaN, is drawn like an arrival's."""
PLACE = record(
    order=int,
    first_option=int,
    since=float,
    after=int,
    agent=int,
    started_at=float,
    worked=float,
    setup_time=float,
)
"""An open order's branch or timer. `started_at` is infinite while it waits, `worked` negative if unknown."""
OPTION = record(node=int, cumulative_chance=float)


class InitialState(NamedTuple):
    """The state from which every replication starts, its seed, and when it ends."""

    orders: Rows
    visits: Ints  # by known order and node
    places: Rows
    options: Rows
    upcoming: Ints  # the known orders not yet released, by release
    likely_profiles: Rows  # by mix and profile
    seats: Rows  # by agent and member; no columns if no task has a setup
    seed: int
    horizon: float
    arrivals_until: float
    copies: int = 0  # see `app.simulation.copies`


class Visit(NamedTuple):
    """One branch of an order at one node."""

    node: int
    number: int
    after: int
    last_agent: int
    joined_at: float


DONE, PREEMPTED, MOVED, LOST, UNFINISHED, CANCELLED, SHORT = range(7)
"""How a stay or an order ended. A stay is `MOVED` when a phase cuts it in two, `CANCELLED` by a timer.

A wait for stock is a stay of its own at the task, with no agent. It is `SHORT`, however it ended.
"""

STAY = record(
    order=int, node=int, visit=int, agent=int, since=float, started_at=float, ended_at=float, outcome=int
)
"""Waiting in a queue, then work. With no work, `started_at` is infinite. A delay has no agent.

A timer's expiry is a stay of no length.
"""
EXIT = record(order=int, profile=int, **TERM_FIELDS, ended_at=float, outcome=int, profit=float)
TOTALS = record(
    orders=int, fulfilled=int, on_time=int, lost=int, profit=float, tasks=int, preemptions=int, ended_at=float
)
