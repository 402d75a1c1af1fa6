import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError
from scipy.special import ndtri

from app.analysis import ForecastRequest, QuoteRequest, forecast, learn, quote
from app.analysis.prediction.blend import blend_of
from app.analysis.prediction.digest import current_predictor, with_digest_renewed
from app.analysis.promises.batch import BatchQuoteRequest, quote_batch
from app.analysis.promises.risks import RiskRequest, check_risks
from app.analysis.scenarios.changes import DurationChange
from app.discovery import Endings, live_state
from app.discovery.estimation.stock_waits import with_stock_steps
from app.process.graph import Delay
from app.process.model import Model
from app.process.orders import Order
from app.process.state import OpenOrder
from app.services.erasure.redaction import Redaction
from tests.building import DAY, at
from tests.known_process import NOW as KNOWN_NOW
from tests.known_process import history
from tests.shop import GAP_HOURS, NOISE, median_days, shop_log
from tests.stocking import product, receipt, stock

ORDERS = 900
NOW = at(ORDERS * GAP_HOURS)
LOG = shop_log(ORDERS)
ENDINGS = Endings(finishing=("Delivered",))


@pytest.fixture(scope="module")
def shop():
    """Through JSON, as the service stores it."""
    return Model.model_validate_json(learn(LOG, as_of=NOW, endings=ENDINGS).model.model_dump_json())


@pytest.fixture(scope="module")
def present(shop):
    return live_state(shop, LOG, as_of=NOW)


def terms(region, units=10, **more):
    return {"attributes": {"region": region, **more}, "lines": [{"product": "bolt", "quantity": units}]}


def days(model, state, order, **more):
    request = QuoteRequest(order=order, quantiles=(0.1, 0.5, 0.9), replications=400, **more)
    return np.array(quote(model, state, request).lead_time_seconds.quantiles) / DAY


@pytest.mark.parametrize(("region", "units"), [("near", 2), ("near", 700), ("far", 2), ("far", 700)])
def test_a_quote_follows_the_law_of_the_attributes(shop, present, region, units):
    truth = median_days(region, units) * np.exp(NOISE * ndtri([0.1, 0.5, 0.9]))
    assert days(shop, present, terms(region, units)) == pytest.approx(truth, rel=0.25)


def test_stock_moves_a_stacked_promise_and_never_before_the_goods(shop, present):
    marked = with_stock_steps(shop, ["Delivered"])
    assert current_predictor(marked) == shop.predictor is not None
    now, hours = live_state(marked, LOG, as_of=NOW), ORDERS * GAP_HOURS

    def with_bolts(*supply):
        bolts = replace(now, orders=(), stock=stock(product(*supply, name="bolt"), hours=hours))
        return days(marked, bolts, terms("near"))

    usual = days(shop, replace(present, orders=()), terms("near"))
    assert with_bolts(10) == pytest.approx(usual)
    waiting = with_bolts(0, receipt(10, hours + 100 * 24))
    assert (waiting >= 100).all() and (waiting <= 100 + usual).all()


def test_what_a_quote_leaves_out_is_averaged_over(shop, present):
    spans = LOG.events.group_by("order_id").agg(pl.max("completed_at") - pl.min("completed_at"))
    logged = np.quantile(spans["completed_at"].dt.total_seconds(), [0.1, 0.5, 0.9]) / DAY
    assert days(shop, present, {}) == pytest.approx(logged, rel=0.15)


def test_the_companys_own_promise_and_later_events_teach_nothing(shop):
    without = replace(LOG.until(NOW), orders=LOG.orders.drop("promised_at"))
    assert learn(without, as_of=NOW, endings=ENDINGS).model.predictor == shop.predictor


def test_unknown_names_and_values_get_a_warning(shop, present):
    def warnings(order):
        return " ".join(quote(shop, present, QuoteRequest(order=order, replications=2)).warnings)

    assert "no attribute 'Regoin', so it has no effect. Did you mean 'region'?" in warnings(
        terms("far", Regoin=1)
    )
    assert "has not seen 'moon' as region" in warnings(terms("moon"))
    assert warnings(terms("far", colour="red")) == warnings({})


def test_a_due_date_is_never_an_unknown_value():
    """Orders are due after 5 or 15 days, which tells how long they take."""
    days = pl.when(pl.col("attributes").str.contains("far")).then(15).otherwise(5)
    placed = LOG.events.group_by("order_id").agg(placed=pl.min("completed_at"))
    orders = LOG.orders.join(placed, on="order_id").with_columns(
        due_at=pl.col("placed") + pl.duration(days=days)
    )
    log = replace(LOG, orders=orders.drop("placed").with_columns(attributes=None))
    model = learn(log, as_of=NOW, endings=ENDINGS).model
    state = live_state(model, log, as_of=NOW)
    soon, late = (
        quote(model, state, QuoteRequest(order={"due_at": NOW + timedelta(days=n)})) for n in (5, 15)
    )
    assert late.promise_at > soon.promise_at
    assert not any("has not seen" in warning for warning in (*soon.warnings, *late.warnings))


def test_the_strongest_attributes_are_named(shop, present):
    order = OpenOrder(Order(id="new", released_at=NOW, **terms("far", 1, colour="red")))
    effects = {each.feature: each.seconds for each in blend_of(present).influences(order)}
    assert set(list(effects)[:2]) == {"attributes.region", "lines.quantity"}
    assert effects["attributes.region"] > DAY > -DAY > effects["lines.quantity"]


def test_the_breakdown_adds_up_to_the_stacked_mean_and_names_the_region(shop, present):
    answer = quote(shop, present, QuoteRequest(order=terms("far"), replications=100))
    breakdown, mean = answer.breakdown, answer.lead_time_seconds.mean
    assert sum(step.seconds for step in breakdown.steps) == pytest.approx(mean)
    assert breakdown.correction_seconds == pytest.approx(mean - answer.raw.lead_time_seconds.mean, abs=1)
    assert "its region (far) makes it" in breakdown.sentence and "slower" in breakdown.sentence


def test_a_change_moves_the_date_as_far_as_it_moves_the_simulation(shop, present):
    longest = max((n for n in shop.nodes if isinstance(n, Delay)), key=lambda node: node.duration.mean)
    changes = [{"type": "duration", "task": longest.id, "factor": 3}]
    before, after = (
        quote(shop, present, QuoteRequest(order=terms("far"), changes=each, replications=300))
        for each in ([], changes)
    )
    simulated = after.raw.promise_at - before.raw.promise_at
    assert simulated > timedelta(days=3)
    assert (after.promise_at - before.promise_at) / simulated == pytest.approx(1, abs=0.02)
    # Reported conditions reach a question as a changed model with the same state.
    slower = DurationChange(**changes[0]).applied_to(shop)
    assert (
        quote(slower, present, QuoteRequest(order=terms("far"), replications=300)).promise_at
        == after.promise_at
    )


def test_an_edited_model_answers_by_its_simulation_and_says_so(shop):
    longest = max((n for n in shop.nodes if isinstance(n, Delay)), key=lambda node: node.duration.mean)
    edited = DurationChange(task=longest.id, factor=3).applied_to(shop)
    answer = quote(edited, live_state(edited, LOG, as_of=NOW), QuoteRequest(replications=50))
    assert answer.promise_at == answer.raw.promise_at
    assert any("was edited" in warning for warning in answer.warnings)


def test_a_committed_order_has_the_chance_that_it_was_promised(shop):
    """The direct model expects orders to take far longer than the simulation does."""
    direct = shop.predictor.new_orders.direct
    direct = direct.model_copy(update={"intercept": direct.intercept + 0.7})
    slower = shop.predictor.new_orders.model_copy(update={"direct": direct})
    model = shop.replace(predictor=shop.predictor.model_copy(update={"new_orders": slower}))
    state = live_state(model, LOG, as_of=NOW)
    answer = quote(model, state, QuoteRequest(order=terms("far"), confidence=0.8))
    committed = replace(
        state,
        orders=(*state.orders, OpenOrder(Order(id="sold", released_at=NOW, **terms("far")))),
        history=replace(state.history, added=frozenset({"sold"})),
    )
    (risk,) = check_risks(model, committed, RiskRequest(promises={"sold": answer.promise_at})).orders
    assert risk.chance == pytest.approx(0.8, abs=0.05)
    again, _ = quote_batch(
        model, committed, BatchQuoteRequest(orders=[{"id": "sold"}, terms("near")], confidence=0.8)
    ).quotes
    assert again.lead_time_seconds.mean == pytest.approx(answer.lead_time_seconds.mean, rel=0.05)


@pytest.mark.parametrize("factor", [0.5, 1, 2])
def test_dates_follow_new_outcomes_without_a_new_discovery(shop, present, factor):
    later = shop_log(ORDERS + 700, ORDERS, factor)
    then = live_state(shop, later, as_of=at((ORDERS + 700) * GAP_HOURS))
    ratio = days(shop, then, terms("mid")) / days(shop, present, terms("mid"))
    assert ratio[1:] == pytest.approx(factor, rel=0.2)
    for answer in (
        quote(shop, then, QuoteRequest(replications=2)),
        forecast(shop, then, ForecastRequest(replications=2)),
    ):
        assert ("times as long as the twin predicted" in " ".join(answer.warnings[:1])) == (factor != 1)
    assert (days(shop, live_state(shop, later, as_of=NOW), {}) == days(shop, present, {})).all()


def test_a_backlog_beyond_all_experience_counts_as_the_simulation_says():
    log, snapshot = history()
    found = learn(log, as_of=KNOWN_NOW)
    calm = live_state(found.model, log, as_of=KNOWN_NOW, snapshot=snapshot)
    crowd = (
        OpenOrder(Order(id=f"rush {n}", released_at=KNOWN_NOW - timedelta(minutes=1))) for n in range(400)
    )
    busy = replace(calm, orders=(*calm.orders, *crowd))
    answer = quote(found.model, busy, QuoteRequest(replications=40, quantiles=(0.5,)))
    (median,), (simulated,) = (each.lead_time_seconds.quantiles for each in (answer, answer.raw))
    assert simulated > 20 * DAY
    assert median == pytest.approx(simulated, rel=0.15)
    assert found.report.weights["new_orders"] == found.model.predictor.new_orders.weights


@pytest.mark.parametrize("name", ["Jane Doe", "7"])
def test_erasing_a_customer_reaches_the_predictor_and_keeps_it_in_use(name):
    is_far = pl.col("attributes").str.contains("far")
    orders = LOG.orders.with_columns(
        customer=pl.when(is_far).then(pl.lit(name)).otherwise(pl.lit("Bo")), attributes=None
    )
    model = learn(replace(LOG, orders=orders), as_of=at(150 * GAP_HOURS), endings=ENDINGS).model
    assert name in model.predictor.new_orders.direct.labels["customer"]
    text = Redaction("customer", name, "erased-1").row("models", {"document": model.model_dump_json()})[
        "document"
    ]
    erased = with_digest_renewed(model, Model.model_validate_json(text))
    assert f'"{name}"' not in erased.predictor.model_dump_json()
    assert "erased-1" in current_predictor(erased).new_orders.direct.labels["customer"]


def test_a_tree_that_reads_past_its_inputs_is_refused(shop):
    document = json.loads(shop.model_dump_json())
    trees = {"roots": [0], "inputs": [999, -1, -1], "values": [0, 0, 0], "rights": [2, 0, 0]}
    document["predictor"]["new_orders"]["direct"]["trees"] = trees
    with pytest.raises(ValidationError, match="an input that the model does not have"):
        Model.model_validate(document)
