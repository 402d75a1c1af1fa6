"""What a company's log shows, and what really happens to its lead time after a change."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from benchmarks.companies.design import CHECKERS, CLERKS, Company
from benchmarks.companies.simulator import WEEK, Array, History, simulate

LOGGED_WEEKS, WARM_UP_WEEKS, MEASURED_WEEKS = 26, 4, 8
MORE_DEMAND = 1.12
CHANGES = ("more demand", "one more", "one fewer", "one more clerk")
MONDAY = datetime(2025, 1, 6, tzinfo=UTC)
_RUNS, _SEED_OF_LOG = 200, 300


def event_log(company: Company, weeks: int = LOGGED_WEEKS) -> tuple[pl.DataFrame, datetime]:
    """The events as the company records them, and the instant of the export."""
    return recorded(company, simulate(company, weeks, _SEED_OF_LOG), weeks), MONDAY + timedelta(weeks=weeks)


def recorded(company: Company, history: History, weeks: int) -> pl.DataFrame:
    """The events of the first weeks, from Monday 6 January 2025. Person `n` is `person n`."""
    order, step, person, start, end = history.visits.T

    def instants(hours: Array) -> pl.Expr:
        seconds = np.round(hours // 24 * 24 * 3600 if "dates" in company.record else hours * 3600)
        return pl.lit(MONDAY) + pl.duration(seconds=pl.lit(pl.Series(seconds.astype(int))))

    is_named = pl.Series((person >= 0) & ("no names" not in company.record))
    events = pl.select(
        order_id=pl.Series(order.astype(int)).cast(pl.String),
        activity=pl.Series(list(company.steps)).gather(step.astype(int)),
        agent=pl.when(is_named).then(pl.format("person {}", pl.Series(person.astype(int)))),
        started_at=pl.when("both times" in company.record).then(instants(start)),
        completed_at=instants(end),
    )
    return events.filter(end < weeks * WEEK)


def true_effects(company: Company) -> Array:
    """The mean lead time in hours, then what each of `CHANGES` adds to it, from paired runs.

    It is that of the orders released in the weeks after the change, followed to their end.
    """
    begin, people = WARM_UP_WEEKS * WEEK, company.people
    checker, clerk = (next(p for p in people if p.team == team) for team in (CHECKERS, CLERKS))
    variants = [
        (people, 1.0),
        (people, MORE_DEMAND),
        ((*people, checker._replace(joins=begin)), 1.0),
        ((checker._replace(leaves=begin), *people[1:]), 1.0),
        ((*people, clerk._replace(joins=begin)), 1.0),
    ]

    def lead_time(number: int, seed: int) -> float:
        staff, factor = variants[number]
        weeks = WARM_UP_WEEKS + MEASURED_WEEKS
        run = simulate(replace(company, people=staff), weeks + 2, seed, (WARM_UP_WEEKS, factor))
        return float(
            (run.ends - run.releases)[(run.releases >= begin) & (run.releases < weeks * WEEK)].mean()
        )

    means = np.array([np.mean([lead_time(n, seed) for seed in range(_RUNS)]) for n in range(len(variants))])
    return np.append(means[0], means[1:] - means[0])
