"""Twins of the simulated workshops: their dates, commits and plans, scored in the workshop's own simulator.

A twin is learned once, and asked in each of the six weeks that follow, of which some have a backlog.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import product

import numpy as np
import polars as pl

from app.analysis import Quote, QuoteRequest, learn, quote
from app.analysis.planning.schedule import Schedule, ScheduleRequest, schedule, warm_up_scheduling
from app.discovery import live_state
from app.process.log import EVENT_SCHEMA, INSTANT, Log
from app.process.model import Model, Policy
from app.process.orders import Order, OrderTerms
from app.process.state import OpenOrder, State
from benchmarks import Figures
from benchmarks.companies import futures
from benchmarks.companies.design import NOBODY
from benchmarks.companies.floor import Floor, new_orders
from benchmarks.companies.simulator import Array
from benchmarks.companies.truth import MONDAY
from benchmarks.companies.workshops import DUE_DATE, IN_TURN, SHORTEST, SIMPLE_RULES, STEPS, Rule, Workshop

_SIZES = {"small": -1.0, "large": 1.5}  # normal scores of the quantity
_COMMITS, _LAST = 30, 10
_BUSY_WEEKS = slice(2, 5)
_REPLICATIONS, _SOLVER_SECONDS = 400, 2
_LEAST_KEPT, _MOST_LENGTH = 0.82, 1.35


@dataclass(frozen=True)
class WorkshopTwin:
    shop: Workshop

    @property
    def name(self) -> str:
        return f"{self.shop.seed}: {self.shop.record}, {', '.join(self.shop.traits)}"

    @cached_property
    def model(self) -> Model:
        floor = futures.logged(self.shop)
        return learn(log_of(floor), as_of=futures.instant(floor.now)).model

    @cached_property
    def weeks(self) -> list[tuple[Floor, State]]:
        """How things really stand, and what the twin makes of the log."""
        return [
            (floor, live_state(self.model, log_of(floor), as_of=futures.instant(floor.now)))
            for floor in futures.afterwards(self.shop)
        ]

    def quoted(self, state: State, order: Array, *, commit: bool = False) -> Quote:
        due_at, attributes = futures.terms_of(order)
        terms = OrderTerms.model_validate({"id": "new", "due_at": due_at, "attributes": attributes})
        request = QuoteRequest(order=terms, replications=_REPLICATIONS, explain=False, commit=commit)
        return quote(self.model, state, request)

    def score(self, answer: Quote, ends: Array, now: float) -> tuple[float, float, float]:
        """The share of `ends` that keep the date, its length, and the true 90% time."""
        promised = (answer.promise_at - MONDAY) / timedelta(hours=1) if answer.promise_at else np.inf
        true = float(np.quantile(ends, 0.9))
        return float((ends <= promised).mean()), promised - now, self._as_promised(true) - now

    def _as_promised(self, time: float) -> float:
        return (time // 24 + 1) * 24 if self.shop.record == "dates" else time


def log_of(floor: Floor) -> Log:
    """The workshop's export."""
    dues, attributes = zip(*map(futures.terms_of, floor.orders), strict=True)
    orders = pl.select(
        order_id=pl.int_range(len(dues)).cast(pl.String),
        due_at=pl.Series(dues, dtype=INSTANT),
        attributes=pl.Series(map(json.dumps, attributes)),
    )
    return Log(futures.events_of(floor).with_columns(attributes=None).cast(EVENT_SCHEMA), orders)


def dates(twins: Sequence[WorkshopTwin]) -> Figures:
    """The 90% dates that each kind of new order keeps, and their length over the true 90% time."""
    figures, by_kind = Figures(), defaultdict[str, list[tuple[float, float]]](list)
    for twin in twins:
        scores, random = defaultdict[str, list[tuple[float, ...]]](list), np.random.default_rng(0)
        for (floor, state), priority, size in product(twin.weeks, ("rush", "normal"), _SIZES):
            now = np.array([floor.now])
            order = new_orders(twin.shop, now, random, rush=priority == "rush", size=_SIZES[size])
            score = twin.score(twin.quoted(state, order[0]), futures.true_ends(floor, order)[:, 0], floor.now)
            scores[priority].append(score)
            scores[size].append(score)
        own = {kind: _kept_and_length(scores[kind]) for kind in ("rush", "normal", *_SIZES)}
        figures[twin.name] = "; ".join(f"{kind} {kept:.0%} at {x:.2f}" for kind, (kept, x) in own.items())
        for kind, pair in own.items():
            by_kind[kind].append(pair)
    for kind, pairs in by_kind.items():
        figures[f"{kind}_kept"], figures[f"{kind}_length"] = np.mean(pairs, axis=0).tolist()
    met = [kept >= _LEAST_KEPT and length <= _MOST_LENGTH for own in by_kind.values() for kept, length in own]
    return figures | {"share_of_companies_and_kinds_on_target": float(np.mean(met))}


def _kept_and_length(scores: Sequence[tuple[float, ...]]) -> tuple[float, float]:
    kept, promised, true = np.mean(scores, axis=0).tolist()
    return kept, promised / true


def commits(twins: Sequence[WorkshopTwin]) -> Figures:
    """The same for the last ten of thirty normal orders, committed one after another and due on one day."""
    figures, pairs, silent_misses = Figures(), [], 0
    for twin in twins:
        floor, state = twin.weeks[1]
        orders = new_orders(twin.shop, np.full(_COMMITS, floor.now), np.random.default_rng(0), rush=False)
        orders["due"] = orders["due"].max()
        ends, last = futures.true_ends(floor, orders), range(_COMMITS - _LAST, _COMMITS)
        answers = [twin.quoted(_with_commits(state, orders[:n]), orders[n], commit=True) for n in last]
        kept, length = _kept_and_length(
            [twin.score(answer, ends[:, n], floor.now) for n, answer in zip(last, answers, strict=True)]
        )
        warns = all(a.doubts or any("capacity" in warning for warning in a.warnings) for a in answers)
        figures[twin.name] = f"{kept:.0%} at {length:.2f}{', warns' * warns}"
        pairs.append((kept, length))
        silent_misses += not warns and (kept < _LEAST_KEPT or length > _MOST_LENGTH)
    figures["kept"], figures["length"] = np.mean(pairs, axis=0).tolist()
    return figures | {"companies_off_target_with_no_warning": silent_misses}


def _with_commits(state: State, orders: Array) -> State:
    """As the service opens them."""
    terms = [
        {"id": f"commit {n}", "released_at": state.as_of, "due_at": due_at, "attributes": attributes}
        for n, (due_at, attributes) in enumerate(map(futures.terms_of, orders))
    ]
    added = [OpenOrder(Order.model_validate(own)) for own in terms]
    history = state.history and replace(state.history, added=frozenset(e.order.id for e in added))
    return replace(state, orders=(*state.orders, *added), history=history)


def plans(twins: Sequence[WorkshopTwin]) -> Figures:
    """Points of on-time share over the best simple rule: of the plan, the advice and the usual practice."""
    warm_up_scheduling()
    figures, gains = Figures(), []
    for twin in twins:
        shares, advice = [], []
        for floor, state in twin.weeks[_BUSY_WEEKS]:
            found = schedule(twin.model, state, ScheduleRequest(time_limit=_SOLVER_SECONDS))
            following, advised = _following(floor, found), found.outlook and found.outlook.advised_rule
            advice.append(found.outlook.advice if found.outlook else "keep_policy")
            heeded = (
                following if advice[-1] == "adopt" else floor,
                _as_rule(advised.policy) if advised else None,
            )
            courses = [(following, None), heeded, (floor, None), *((floor, r) for r in SIMPLE_RULES.values())]
            shares.append([futures.on_time_share(*course) for course in courses])
        means = 100 * np.mean(shares, axis=0)
        gains.append(means[:3] - means[3:].max())
        figures[twin.name] = (
            f"{list(SIMPLE_RULES)[means[3:].argmax()]} {means[3:].max():.0f}%; "
            + "plan {:+.1f}, advice {:+.1f}, practice {:+.1f}; ".format(*gains[-1])
            + ", ".join(advice)
        )
    for name, own in zip(("plan", "advice", "practice"), np.transpose(gains), strict=True):
        figures |= {f"{name}_mean_gain": float(own.mean()), f"{name}_least_gain": float(own.min())}
    return figures


def _as_rule(policy: Policy) -> Rule:
    """One of the twin's simple rules, in the workshop's terms."""
    then = {"fifo": IN_TURN, "due_date": DUE_DATE, "shortest_remaining": SHORTEST}[policy.priority[0]]
    return Rule(like_products=policy.same_setup is not None, then=then)


def _following(floor: Floor, found: Schedule) -> Floor:
    """Work that is planned for a pool goes to any of its people."""
    people = {f"person {n}": n for n in range(len(floor.people))}
    return floor.planned(
        {
            (int(task.order_id), STEPS.index(task.task)): (
                people.get(task.agent, NOBODY),
                task.start_at.timestamp(),
            )
            for task in found.tasks
            if task.task in STEPS
        }
    )
