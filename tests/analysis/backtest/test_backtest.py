from dataclasses import replace
from math import inf, log

import numpy as np
import polars as pl
import pytest
from scipy import stats

from app.analysis import ForecastRequest, QuoteRequest, forecast, learn, quote, sample_history
from app.analysis.backtest.baselines import from_kaplan_meier, from_lead_times
from app.analysis.backtest.cuts import PointInTimeData
from app.analysis.backtest.evaluation import BacktestRequest, backtest, predict
from app.analysis.backtest.scores import Actuals
from app.analysis.prediction.training import learn_predictor
from app.analysis.validation import validated
from app.core.errors import InvalidInput
from app.discovery import censored_quantiles, discover, live_state, outcomes_of
from app.examples import example_model
from app.process.log import FIRST_SEEN
from app.process.model import Calibration
from tests.building import HOUR, at, exponential, model, order, state, task
from tests.known_process import NOW, history, process

CUT = at(24 * 150 + 11)


@pytest.fixture(scope="module")
def hindsight():
    events, snapshot = history()
    return outcomes_of(events, as_of=NOW, open_ids=[entry.id for entry in snapshot.orders])


def archive_of(events, known=None):
    return PointInTimeData(events.until, lambda _: None, lambda cut: known or learn(events, as_of=cut).model)


def test_the_pinball_loss_of_a_uniform_is_that_of_theory():
    took, levels = (np.arange(1000) + 0.5) / 1000, np.array([0.5, 0.9])
    truth, predicted = Actuals(took, np.full(1000, 9.0)), np.tile(levels, (1000, 1))
    assert truth.losses(predicted, levels).mean(axis=0) == pytest.approx(levels * (1 - levels) / 2, rel=1e-3)
    assert truth.coverage(predicted) == pytest.approx(levels.tolist(), abs=0.002)


def test_an_unfinished_order_breaks_a_date_that_has_come_and_no_other():
    truth = Actuals(took=np.array([1, inf]), watched=np.array([5.0, 5]))
    assert truth.coverage(np.array([[2.0, 8], [2, 8]])) == [0.5, None]


def test_kaplan_meier_agrees_with_scipy():
    random = np.random.default_rng(1)
    times, seen = random.exponential(1, 300), random.random(300) < 0.7
    curve = stats.ecdf(stats.CensoredData.right_censored(times, ~seen)).cdf
    levels = np.array([0.1, 0.5, 0.8])
    assert censored_quantiles(times, seen, levels) == pytest.approx(
        curve.quantiles[np.searchsorted(curve.probabilities, levels)]
    )


@pytest.mark.parametrize("baseline", [from_lead_times, from_kaplan_meier])
def test_baselines_give_the_time_left_given_the_age(baseline, hindsight):
    evenly = pl.DataFrame({"release": 0.0, "end": np.arange(1.0, 101), "watched_until": 200.0})
    past = replace(hindsight, orders=evenly)
    assert baseline(past, np.array([0.5, 60.5, 150]), np.array([0.5])).ravel() == pytest.approx(
        [49.5, 19.5, 0]
    )


def test_no_prediction_sees_past_its_instant(hindsight):
    events, _ = history()
    stalled = replace(events, events=events.events.filter(FIRST_SEEN.le(CUT)))
    request = BacktestRequest(quotes=0, replications=20)
    whole, cut_short = (predict(archive_of(each), hindsight, [CUT], request) for each in (events, stalled))
    assert not whole.is_empty()
    assert whole.equals(cut_short)


def test_what_is_scored_is_what_a_forecast_serves(hindsight):
    events, _ = history()
    known = process().replace(calibration=Calibration.model_validate({"open_orders": {"high": 1.5}}))
    scored = predict(archive_of(events, known), hindsight, [CUT], BacktestRequest(quotes=0, quantiles=(0.9,)))
    served = forecast(
        known, live_state(known, events, as_of=CUT), ForecastRequest(replications=200, quantiles=(0.9,))
    )
    served = {entry.id: entry for entry in served.orders}
    for name, twin, raw in scored["order_id", "twin", "raw"].rows():
        dates = served[name].completion_at[0], served[name].raw_completion_at[0]
        assert [(date - CUT).total_seconds() for date in dates] == pytest.approx([twin[0], raw[0]])
        assert twin[0] == pytest.approx(1.5 * raw[0], rel=0.01)


def test_the_true_model_keeps_its_promises_and_beats_history(hindsight):
    result = backtest(
        archive_of(history()[0], process()), hindsight, BacktestRequest(quotes=40, replications=100)
    )
    scores = result.new_orders
    first, *_, before_last, last = (cut.timestamp() for cut in result.cuts)
    assert scores.orders == len(hindsight.released_between(first, 2 * last - before_last))
    assert result.own_promise is None
    assert scores.twin.coverage == pytest.approx(result.quantiles, abs=3 * 0.5 / np.sqrt(160))
    assert scores.beats_history
    assert "For new orders the twin beats history alone" in result.verdict


def test_a_cut_outside_the_history_is_refused(hindsight):
    with pytest.raises(InvalidInput, match="must lie inside the history"):
        backtest(archive_of(history()[0]), hindsight, BacktestRequest(cuts=(at(-5),)))


def with_predictor(known, events, past, **more):
    return known.replace(predictor=learn_predictor(known, events, past, "UTC", **more))


def test_the_true_model_keeps_its_dates_and_a_quick_one_is_slowed(hindsight):
    events, snapshot = history()
    true = with_predictor(process(), events, hindsight)
    answer = quote(true, live_state(true, events, as_of=NOW, snapshot=snapshot), QuoteRequest())
    assert answer.lead_time_seconds.mean == pytest.approx(answer.raw.lead_time_seconds.mean, rel=0.1)
    corrected = with_predictor(process(carrier_hours=10), events, hindsight, verdict="refuted")
    scores = backtest(archive_of(events, corrected), hindsight, BacktestRequest(replications=50)).new_orders
    assert scores.raw.coverage[-1] < 0.3
    # Orders that queue together share their luck, so they count as about a fifth as many.
    assert scores.twin.coverage[-1] == pytest.approx(0.9, abs=2.5 * np.sqrt(5 * 0.09 / scores.orders))


def test_the_true_model_keeps_its_dates_where_profit_decides_and_orders_are_lost():
    known = example_model("order-to-cash")
    events, snapshot = sample_history(known, until=NOW, days=40)
    past = outcomes_of(events, as_of=NOW, open_ids=[entry.id for entry in snapshot.orders])
    found = discover(events, as_of=NOW, open_ids=[entry.id for entry in snapshot.orders])
    _, verdict = validated(replace(found, model=known, as_attended=None), (), events, past, "UTC")
    known = with_predictor(known, events, past, verdict=verdict)
    state = live_state(known, events, as_of=NOW, snapshot=snapshot)
    answer = quote(known, state, QuoteRequest(quantiles=(0.5, 0.9)))
    assert answer.lead_time_seconds.quantiles == pytest.approx(
        answer.raw.lead_time_seconds.quantiles, rel=0.15
    )


def test_a_calibrated_quote_shows_both_figures_and_still_responds_to_load():
    factors = {"low": 2, "median": 2, "high": 2}
    known = model([task("a", exponential(1))], calibration={"new_orders": factors})
    request = QuoteRequest(quantiles=(0.5,), replications=4000)
    alone, behind = (quote(known, state(*orders), request) for orders in ([], [order("first", -1)]))
    assert alone.raw.lead_time_seconds.quantiles[0] == pytest.approx(log(2) * HOUR, rel=0.06)
    assert alone.lead_time_seconds.quantiles[0] == pytest.approx(2 * log(2) * HOUR, rel=0.06)
    assert behind.lead_time_seconds.mean == pytest.approx(2 * 2 * HOUR, rel=0.05)
