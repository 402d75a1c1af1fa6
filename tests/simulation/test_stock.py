import numpy as np
import pytest
from scipy.stats import poisson

from app.analysis import describe_state
from app.process.state import OpenOrder, Position
from app.process.stock.shortages import cover_times, shortages_in
from app.simulation import Kernel, Run, Scenario, replicate, set_up
from app.simulation.tables import DONE, SHORT
from tests.building import DAY, HOUR, at, delay, exponential, fixed, model, order, state, task
from tests.stocking import BOLTS, PACKING, lines, product, receipt, stock


def hours(process, now, replications=1, seed=0):
    scenario = Scenario(process, now, 400 * DAY, seed, watch=[entry.order.id for entry in now.orders])
    return replicate(set_up(scenario), range(replications)).completions / HOUR


@pytest.mark.parametrize("lead_time", [fixed(4), exponential(4)], ids=["fixed", "exponential"])
def test_the_fill_rate_of_a_base_stock_system(lead_time):
    # Every demand reorders one unit. By Palm's theorem, the units on order are then Poisson with mean
    # rate x lead time, whatever its distribution, and a demand is filled at once if fewer than S are.
    base_stock, process, filled = 6, model([task("pick", fixed(0), needs_stock=True)]), []
    for seed in range(20):
        releases = np.random.default_rng(seed).exponential(1, 500).cumsum()
        bolts = product(base_stock, *(receipt(1, time) for time in releases), receipt_delay=lead_time)
        orders = (order(str(n), time, lines=lines(1)) for n, time in enumerate(releases))
        waits = hours(process, state(*orders, stock=stock(bolts)), seed=seed)[0] - releases
        filled += list(waits[30:-30] < 1e-6)
    assert np.mean(filled) == pytest.approx(poisson.cdf(base_stock - 1, 4), abs=0.025)


def test_a_short_order_holds_up_neither_the_agent_nor_the_orders_behind_it():
    now = state(order("a", lines=lines(11)), order("b", lines=lines(1, "Nut")), stock=stock(BOLTS))
    assert hours(PACKING, now).tolist() == [[73, 1]]
    stays = Kernel(set_up(Scenario(PACKING, now, 9 * DAY)), tracing=True).trace(0).stays
    own = stays[stays["order"] == 0][["since", "ended_at", "outcome"]]
    assert own.tolist() == [(0, 72 * HOUR, SHORT), (72 * HOUR, 73 * HOUR, DONE)]


def test_an_order_in_the_queue_is_placed_as_waiting_for_stock():
    queued = OpenOrder(order("a", -5, lines=lines(11)), (Position({"pack": 1}, at(-5), agent="pack-agent"),))
    now = state(queued, stock=stock(BOLTS))
    assert hours(PACKING, now).tolist() == [[73]]
    view = describe_state(PACKING, now)
    [place] = view.orders[0].positions
    assert (place.status, place.waits_for_stock, place.agent, view.agents[0].queue) == (
        "delayed",
        True,
        None,
        (),
    )


def test_a_delay_runs_alongside_the_wait_for_stock():
    process = model([delay("wait", fixed(48)), task("pack", fixed(1), needs_stock=True)])
    now = state(order("a", lines=lines(8)), order("b", lines=lines(8)), stock=stock(BOLTS))
    assert hours(process, now).tolist() == [[49, 73]]


def test_an_order_whose_stock_is_known_skips_the_draws_that_were_waits_for_stock():
    past = {"type": "empirical", "values": [2 * HOUR] * 3 + [200 * HOUR]}
    process = model([delay("wait", past, stock_share=0.25), task("pack", fixed(0), needs_stock=True)])
    now = state(order("known", lines=lines(1)), order("unknown"), stock=stock(BOLTS))
    known, unknown = hours(process, now, 100).T
    assert (set(known), set(unknown)) == ({2}, {2, 200})


def test_stock_that_holds_nobody_up_changes_no_draw():
    def process(**more):
        arrivals = {"interarrival": exponential(2)}
        return model([task("pack", exponential(1), **more)], arrivals=arrivals)

    orders = [order(name, lines=lines(1)) for name in "abc"]
    plain = hours(process(), state(*orders), 20)
    assert (hours(process(needs_stock=True), state(*orders), 20) == plain).all()
    assert (hours(process(needs_stock=True), state(*orders, stock=stock(BOLTS)), 20) == plain).all()
    assert (hours(process(), state(*orders, stock=stock(product(0))), 20) == plain).all()


def test_the_engine_draws_the_cover_times_that_a_quote_reports():
    now = state(order("a", lines=lines(25)), stock=stock(BOLTS, receipt_delay=exponential(9)))
    drawn = cover_times(shortages_in(PACKING, now), 0, 20) / HOUR
    assert hours(PACKING, now, 20) == pytest.approx(drawn + 1)


def test_a_run_that_is_resumed_from_its_state_does_not_sell_stock_twice():
    now = state(order("a", lines=lines(8)), order("b", lines=lines(8)), stock=stock(BOLTS))
    run = Run(set_up(Scenario(PACKING, now, 9 * DAY)))
    run.advance_to(2 * HOUR)
    assert hours(PACKING, run.state()).tolist() == [[71]]
