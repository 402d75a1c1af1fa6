"""Companies whose backlog rises and falls, because demand changes or checkers come and go."""

from typing import NamedTuple

import polars as pl

from benchmarks.companies.design import CHECKERS, CLERKS, NOBODY, OFFICE, PACKERS, Company, Person, Step
from benchmarks.companies.simulator import WEEK, simulate
from benchmarks.companies.truth import recorded

LEARNED_IN_WEEK, _WEEKS = 22, 40
_PER_DAY, _CHECKERS = 16, 3


class Story(NamedTuple):
    """Times are weeks from the start of the log."""

    load: float
    """Of the three checkers, at first."""
    joins: float = _WEEKS * 2
    """When a fourth comes."""
    leaves: float = _WEEKS * 2
    """When one of the three goes."""
    more_demand: tuple[int, float] = (0, 1.0)


STORIES = {
    "melt": Story(1.08, joins=LEARNED_IN_WEEK - 2),
    "surge": Story(0.8, joins=LEARNED_IN_WEEK + 5, more_demand=(LEARNED_IN_WEEK, 1.45)),
    "vacancy": Story(0.8, joins=LEARNED_IN_WEEK + 5, leaves=LEARNED_IN_WEEK + 1),
    "steady": Story(0.88),
}


def backlog_log(story: Story, record: str, seed: int) -> pl.DataFrame:
    """The events as the company records them."""
    steps = {
        "Receive": Step(NOBODY),
        "Check": Step(CHECKERS, story.load * _CHECKERS * 8 / _PER_DAY, 0.6),
        "Pack": Step(PACKERS, 0.3),
        "Confirm delivery": Step(CLERKS, 0.01, delay=12.0),
    }
    checker = Person(CHECKERS, *OFFICE)
    people = (
        *[checker] * (_CHECKERS - 1),
        checker._replace(leaves=story.leaves * WEEK),
        checker._replace(joins=story.joins * WEEK),
        *(Person(team, *OFFICE) for team in (PACKERS, PACKERS, CLERKS, CLERKS)),
    )
    company = Company(seed, steps, people, _PER_DAY, True, record, "")
    return recorded(company, simulate(company, _WEEKS, 0, story.more_demand), _WEEKS)
