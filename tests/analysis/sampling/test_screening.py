"""Quotes share a screening only where it would come out the same, and so no answer depends on it."""

from dataclasses import replace

import numpy as np
import pytest

from app.analysis.sampling import screening
from app.analysis.sampling.samples import Sampling, sample_completions
from app.analysis.sampling.screening import without_unread_terms
from app.core.memo import Memo
from app.process.snapshot import Availability
from app.simulation import Scenario, replicate, set_up
from tests.analysis.sampling.test_samples import waiting, warehouse
from tests.building import DAY, at, exponential, model, order, state, task

QUIET, OTHERS = warehouse(14), waiting("approve", 60)


def asking(name, process=QUIET, others=OTHERS, agents=(), **terms):
    known = state(*others, order(name, **terms), agents=agents)
    return Scenario(process, known, 90 * DAY, watch=[name], quoted=[name])


@pytest.fixture
def screenings(monkeypatch):
    made, agrees = [], screening._agrees_among_others
    monkeypatch.setattr(screening, "_verdicts", Memo(32))
    monkeypatch.setattr(screening, "_agrees_among_others", lambda *a: made.append(a) or agrees(*a))
    return made


def sampled(scenario):
    return sample_completions(scenario, Sampling(400, "fast"))


def test_orders_that_differ_in_name_and_unread_terms_share_a_screening_but_not_their_draws(screenings):
    first = sampled(asking("a", profit=5))
    second = sampled(asking("b", profit=9, customer="Acme", attributes={"colour": "red"}))
    assert first.is_unaffected and second.is_unaffected and len(screenings) == 1
    assert not np.array_equal(first.completions, second.completions)


def test_the_screening_is_the_same_whichever_order_comes_first(screenings, monkeypatch):
    for scenario in (asking("a", profit=5), asking(screening.NAMELESS)):
        monkeypatch.setattr(screening, "_verdicts", Memo(32))
        sampled(scenario)
    (setup, times, *_), (other, other_times, *_) = screenings
    assert setup.scenario == other.scenario and np.array_equal(times, other_times)


def test_an_outage_a_backlog_or_another_seed_is_screened_anew(screenings):
    away = (Availability(id="pickers", available=False, until=at(24)),)
    assert sampled(asking("a")).is_unaffected
    assert not sampled(asking("a", agents=away)).is_unaffected
    assert not sampled(asking("a", others=OTHERS + waiting("pick", 400))).is_unaffected
    sampled(replace(asking("a"), seed=1))
    assert len(screenings) == 4


@pytest.mark.parametrize(
    "rules", ["fifo", "oldest", "segment", "shortest_remaining", "profit", "due_date", "oldest segment"]
)
def test_no_date_depends_on_the_terms_that_are_left_out(rules):
    effects = [{"attribute": "size", "factors": {"big": 3}}]
    process = model(
        [
            task("pick", exponential(0.5), "pickers", effects=effects),
            task("pack", exponential(0.4), "packers"),
        ],
        agents=[{"id": "pickers"}, {"id": "packers"}],
        arrivals={"interarrival": exponential(1), "value": exponential(1), "due_after": exponential(9)},
        policy={"priority": rules.split()},
    )
    terms = {"profit": 1e6, "due_at": 1, "lost_at": 2, "attributes": {"size": "big", "colour": "red"}}
    scenario = asking("a", process, waiting("pick", 9), **terms)
    plain = without_unread_terms(scenario)
    assert plain.state.orders[-1].order.attributes == {"size": "big"}
    assert np.array_equal(*(replicate(set_up(each), range(30)).completions for each in (scenario, plain)))


def jitter(replications, orders):
    """A tenth of the samples are much later and a tenth much sooner, as with agents of differing speed."""
    return np.random.default_rng(0).choice([-0.3, 0, 0.3], (replications, orders), p=[0.1, 0.8, 0.1])


def test_an_order_that_is_mostly_later_counts_only_if_chance_does_not_explain_it():
    shifts = jitter(6, 2000)
    assert ((shifts > 0).sum(axis=0) > 3).any() and not screening.is_one_held_up(shifts)
    shifts[:, 7] = 0.5
    assert screening.is_one_held_up(shifts)
