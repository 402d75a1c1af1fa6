"""A model that does not reproduce its log gives way to a simpler one, and every answer says so first."""

from dataclasses import replace

import pytest

from app.analysis import ForecastRequest, QuoteRequest, describe_state, forecast, learn, learning, quote
from app.core.fields import DAY
from app.discovery import Refresh, discover
from app.formats import read_log
from app.process.distributions import scaled
from app.services.twins.context import context_in
from tests.building import fixed, model, task
from tests.companies import Company

COMPANY = Company((2, 5, 3), rests=False, orders=300)


@pytest.fixture(scope="module")
def log():
    return read_log(COMPANY.export("event log", "seconds")).log


def misreading(factor, also_delays_only):
    """Stands for a fault of discovery that nobody has thought of."""

    def faulty(log, *, delays_only=False, **known):
        found = discover(log, delays_only=delays_only, **known)
        if delays_only and not also_delays_only:
            return found
        nodes = [
            node.model_copy(update={"duration": scaled(node.duration, factor), "overrides": ()})
            if node.type == "delay"
            else node
            for node in found.model.nodes
        ]
        return replace(found, model=found.model.replace(nodes=nodes))

    return faulty


def test_a_sound_model_raises_no_doubt(log):
    assert learn(log, as_of=log.newest).model.doubts == ()


@pytest.mark.parametrize(
    ("factor", "twice", "words"),
    [(0, False, "each step to the next"), (3, False, "each step to the next"), (3, True, "lead times alone")],
)
def test_a_simpler_model_takes_over_and_places_the_open_orders(log, monkeypatch, factor, twice, words):
    monkeypatch.setattr(learning, "discover", misreading(factor, twice))
    found = learn(log, as_of=log.newest)
    context = context_in(log, found.model, None, log.newest, "UTC").warning(["The data are old."])
    simpler, state = context.model, context.state
    unfinished = {order for order, steps in COMPANY.history("seconds").items() if len(steps) < 4}
    assert {entry.order.id for entry in state.orders} == unfinished
    answer = quote(simpler, state, QuoteRequest(replications=300))
    assert answer.lead_time_seconds.mean == pytest.approx(10 * DAY, rel=0.1)
    oldest = quote(simpler, state, QuoteRequest(order={"id": state.orders[0].order.id}, replications=300))
    assert log.newest < oldest.promise_at < answer.promise_at
    others = describe_state(simpler, state), forecast(simpler, state, ForecastRequest(replications=2))
    assert all(words in texts[0] for texts in (found.report.notes, *(a.warnings for a in (answer, *others))))


def test_a_structure_that_the_user_keeps_is_doubted_but_not_replaced(log):
    drawn = model([task(step, fixed(1)) for step in COMPANY.steps])
    refreshed = learn(log, as_of=log.newest, drawn=(drawn, Refresh())).model
    assert refreshed.node.keys() == drawn.node.keys()
    assert "does not reproduce the log" in refreshed.doubts[0]
    answer = quote(refreshed, context_in(log, refreshed, None, log.newest, "UTC").state, QuoteRequest())
    assert answer.lead_time_seconds.quantiles[1] == pytest.approx(10 * DAY, rel=0.15)


def test_a_thin_log_says_that_it_is():
    log = read_log(replace(COMPANY, orders=12).export("event log", "dates")).log
    assert "Fewer than 30 orders" in learn(log, as_of=log.newest).model.doubts[0]


def test_a_log_of_ten_days_says_that_the_working_days_are_unknown():
    log = read_log(Company((1, 1), span=5, rests=False).export("event log", "seconds")).log
    assert "under two weeks" in learn(log, as_of=log.newest).model.doubts[0]
