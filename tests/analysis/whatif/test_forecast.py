import pickle

import numpy as np
import pytest

from app.analysis import ForecastRequest, forecast
from app.analysis.runs import runner
from app.core.errors import InvalidInput
from app.core.running_statistics import RunningMean
from app.examples import example_model
from app.simulation import montecarlo
from tests.building import DAY, HOUR, OFFICE, at, delay, exponential, fixed, model, order, state, task

PACKING = model([task("pack", fixed(1), "ann")], agents=[{"id": "ann", "cost_per_hour": 10}])


def ask(process, present, **request):
    return forecast(process, present, ForecastRequest(**{"replications": 2} | request))


def line(answer, measure, **subject):
    subject = {"step": None, "agent": None} | subject
    (found,) = (s for s in answer.series if (s.measure, s.step, s.agent) == (measure, *subject.values()))
    return found


def test_an_outage_gives_the_result_worked_out_on_paper():
    """Ann packs a at 0-1 and half of b, is out from 1.5 to 3.5, ends b at 4, and c at 5. At 4.5 d is lost."""
    profit = {"due": 100, "late": 60, "lost": -20}
    orders = [order(name, due_at=3, lost_at=4.5 if name == "d" else 9, profit=profit) for name in "abcd"]
    outage = {"type": "agent_out", "agent": "ann", "start": 1.5 * HOUR, "end": 3.5 * HOUR}
    answer = ask(PACKING, state(*orders), changes=[outage], horizon=6 * HOUR, points=7, quantiles=[0.5])

    assert [o.completion_at for o in answer.orders] == [(at(1),), (at(4),), (at(5),), (None,)]
    assert [(o.late_probability, o.lost_probability) for o in answer.orders] == [
        (0, 0),
        (1, 0),
        (1, 0),
        (1, 1),
    ]
    assert [o.longest_wait_seconds / HOUR for o in answer.orders] == [0, 3, 4, 4.5]
    assert (answer.profit.low, answer.profit.high) == (200, 200)
    assert (answer.labour_cost.mean, answer.net_profit.mean) == (40, 160)
    shares = answer.on_time_share, answer.fulfilled_share, answer.lost_share
    assert [share.mean for share in shares] == [0.25, 0.75, 0.25]
    assert answer.lead_time_seconds.mean == pytest.approx(10 / 3 * HOUR)
    assert answer.orders_in_system.mean == pytest.approx(14.5 / 6)

    assert answer.instants == tuple(map(at, range(7)))
    assert line(answer, "orders_in_system").mean == (4, 3, 3, 3, 2, 0, 0)
    assert line(answer, "queue_length", step="pack").mean == (3, 2, 3, 3, 1, 0, 0)
    assert line(answer, "lost_value").mean == (0, 0, 0, 0, 0, 100, 100)
    assert line(answer, "profit").quantiles == ((0, 100, 100, 100, 160, 200, 200),)
    assert line(answer, "utilisation", agent="ann").mean == (None, 1, 1, None, 1, 1, 0)
    (pack,), (ann,) = answer.steps, answer.agents
    assert (pack.visits.mean, ann.utilisation.mean) == (4, 0.75)
    assert (pack.queueing_seconds.mean, pack.off_shift_seconds.mean) == (5.5 * HOUR / 4, 6 * HOUR / 4)


def test_waiting_is_split_into_queueing_off_shift_and_outside():
    """From 16:00: a is packed until 17:00 and from 9:00 to 10:00, b from 10:00 to 12:00."""
    nodes = [task("pack", fixed(2), "ann"), delay("carrier", fixed(5))]
    process = model(nodes, agents=[{"id": "ann", "calendar": "office"}], calendars={"office": OFFICE})
    answer = ask(process, state(order("a", 16), order("b", 16), now=16))
    pack, carrier = answer.steps
    waits = [
        [getattr(s, f"{k}_seconds").mean / HOUR for k in ("queueing", "off_shift", "outside")]
        for s in answer.steps
    ]
    assert (pack.id, carrier.id, waits) == ("pack", "carrier", [[1, 16, 0], [0, 0, 5]])
    assert [o.longest_wait_step for o in answer.orders] == ["carrier", "pack"]
    assert answer.horizon_seconds == 2 * DAY


def test_preemptions_are_counted_where_they_happen():
    nodes = [task("check", fixed(0)), task("pack", fixed(2), preemptible=True)]
    orders = order("small", profit=1), order("large", 1, profit=9)
    answer = ask(model(nodes), state(*orders), policy={"priority": "profit"})
    assert [step.preemptions.mean for step in answer.steps] == [0, 1] and answer.preemptions.mean == 1


def test_from_empty_with_a_warm_up_a_single_queue_meets_theory():
    """M/M/1 at 50%: one order in the system, half an order waiting, and none there half of the time."""
    process = model([task("pack", exponential(1))], arrivals={"interarrival": exponential(2)})
    backlog = state(*(order(n) for n in range(50)))
    answer = ask(process, backlog, warm_up=2 * DAY, horizon=20 * DAY, replications=400, quantiles=[0.3, 0.82])
    (pack,), in_system = answer.steps, line(answer, "orders_in_system")
    assert answer.orders == () and answer.instants[0] == at(0)
    for estimate, theory in [
        (answer.orders_in_system, 1),
        (answer.lead_time_seconds, 2 * HOUR),
        (answer.fulfilled_orders, 240),
        (pack.queue_length, 0.5),
        (pack.utilisation, 0.5),
    ]:
        assert abs(estimate.mean - theory) < estimate.high - estimate.low < 0.12 * theory
    assert in_system.mean[0] == pytest.approx(1, abs=0.25)
    assert [np.median(band) for band in in_system.quantiles] == [0, 2]
    assert np.mean((np.array(in_system.low) < 1) & (np.array(in_system.high) > 1)) > 0.8


def test_orders_are_followed_past_the_default_period_but_not_past_one_that_is_asked_for():
    process = model([delay("ship", exponential(24 * 5))], arrivals={"interarrival": fixed(24)})
    present = state(*(order(n, due_at=24 * 5) for n in range(10)))
    answer = ask(process, present, replications=1000, quantiles=[0.99])
    assert all(o.completion_at[0] > at(answer.horizon_seconds / HOUR) for o in answer.orders)
    assert np.mean([o.longest_wait_seconds for o in answer.orders]) == pytest.approx(5 * DAY, rel=0.04)
    assert np.mean([o.late_probability for o in answer.orders]) == pytest.approx(np.exp(-1), abs=0.02)
    cut = ask(process, present, replications=1000, quantiles=[0.99], horizon=10 * DAY)
    assert {o.completion_at for o in cut.orders} == {(None,)}
    assert np.mean([o.unfinished_probability for o in cut.orders]) == pytest.approx(np.exp(-2), abs=0.015)


def test_the_answer_is_the_same_however_the_work_is_shared(monkeypatch):
    process, present = example_model("order-to-cash"), state(*(order(n, profit=900) for n in range(5)))
    request, shared = ForecastRequest(horizon=DAY / 2, replications=170), []

    def elsewhere_and_backwards(work, pieces, progress):
        shared.extend(pieces)
        return [pickle.loads(pickle.dumps(work))(piece, progress) for piece in pieces[::-1]][::-1]

    monkeypatch.setattr(montecarlo, "available_threads", lambda: 1)
    alone = forecast(process, present, request)
    monkeypatch.setattr(montecarlo, "available_threads", lambda: 3)
    monkeypatch.setattr(runner, "_WORTH_DISTRIBUTING", 0)
    assert forecast(process, present, request, spread=elsewhere_and_backwards) == alone
    assert len(shared) > 1


def test_moments_of_parts_add_up_to_those_of_the_whole():
    samples = np.random.default_rng(0).normal(1e9, 1, (60, 2))
    samples[:30, 1] = np.nan
    whole = RunningMean.of(samples[:20]) + RunningMean.of(samples[20:])
    assert whole.mean == pytest.approx(np.nanmean(samples, axis=0), abs=1e-5)
    errors = np.nanstd(samples, axis=0, ddof=1) / np.sqrt([60, 30])
    assert whole.margin == pytest.approx(errors * [2.001, 2.045], rel=1e-3)  # Student's t, from a table


def test_what_cannot_work_is_said():
    with pytest.raises(InvalidInput, match="no arrivals"):
        ask(PACKING, state(), warm_up=DAY)
    with pytest.raises(InvalidInput, match="at most 500,000 replications"):
        ask(PACKING, state(*map(order, range(100))), replications=10**6)
    with pytest.raises(InvalidInput, match="fewer points or quantiles"):
        ask(example_model("order-to-cash"), state(), points=500, quantiles=[0.5] * 999)
    late = {"type": "agent_out", "agent": "ann", "start": 2 * DAY}
    assert "beyond the horizon" in ask(PACKING, state(), changes=[late], horizon=DAY).warnings[0]


def test_one_replication_says_that_it_gives_no_interval():
    one, two = (ask(PACKING, state(order("a")), replications=count) for count in (1, 2))
    assert (one.lead_time_seconds.samples, two.lead_time_seconds.samples) == (1, 2)
    assert "no confidence interval" in one.warnings[0]
    assert not two.warnings
    assert line(one, "orders_in_system").low == line(one, "orders_in_system").mean
