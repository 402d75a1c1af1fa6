"""Leaving out the orders that cannot affect one changes none of its completion times."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

from app.analysis.sampling.contention import without_bystanders
from app.process.model import UNLIMITED
from app.process.state import OpenOrder, Position
from app.simulation import Scenario, replicate, set_up
from tests.building import DAY, at, delay, exponential, fixed, model, order, state, task
from tests.simulation.test_engines_agree import random_scenario, with_random_stock

ARRIVALS = {"interarrival": exponential(1)}


def completions(scenario):
    return replicate(set_up(scenario), range(12), threads=1).completions


def asking(process, *others, now=0):
    return Scenario(process, state(*others, order("asked"), now=now), 60 * DAY, watch=["asked"])


def with_ample_agents(random, scenario):
    ample = random.choice([{"ann", "bob", "cy"}, {"ann", "bob", "cy"}, {"ann", "bob"}])

    is_plain = random.random() < 0.6  # setups and call-ins leave few bystanders

    def changed(process):
        agents = [a.model_copy(update={"count": UNLIMITED}) if a.id in ample else a for a in process.agents]
        if not is_plain:
            return process.replace(agents=agents)
        nodes = [n.model_copy(update={"setup": None}) if n.id in process.setups else n for n in process.nodes]
        return process.replace(nodes=nodes, agents=[a.model_copy(update={"call_in": ()}) for a in agents])

    later = {start: changed(process) for start, process in scenario.later_models.items()}
    return replace(scenario, model=changed(scenario.model), later_models=later)


def test_random_scenarios_keep_their_completion_times(monkeypatch):
    monkeypatch.setattr("app.analysis.sampling.contention._WORTH_LEAVING_OUT", 1)
    reduced = 0
    for seed in range(80):
        random = Random(seed)
        scenario = with_ample_agents(random, with_random_stock(random, random_scenario(random)))
        if scenario.state.orders:
            scenario = replace(scenario, watch=[random.choice(scenario.state.orders).order.id])
            smaller = without_bystanders(scenario)
            if smaller is not scenario:
                reduced += 1
                np.testing.assert_allclose(
                    completions(smaller), completions(scenario), atol=1e-4, err_msg=str(seed)
                )
    assert reduced > 10


def test_orders_past_the_last_queue_are_left_out():
    process = model([task("pack", exponential(0.8)), delay("carrier", exponential(99))], arrivals=ARRIVALS)
    shipped = [OpenOrder(order(f"s{n}", -9), (Position({"carrier": 1}, at(-5)),)) for n in range(60)]
    scenario = asking(process, *shipped, order("waiting", -1))
    smaller = without_bystanders(scenario)
    assert [entry.order.id for entry in smaller.state.orders] == ["waiting", "asked"]
    assert np.array_equal(completions(smaller), completions(scenario))


@pytest.mark.parametrize(("second", "is_alone"), [({}, True), ({"calendar": "nights"}, False)])
def test_stamps_hold_nobody_up_unless_it_matters_who_makes_them(second, is_alone):
    process = model(
        [delay("wait", fixed(1)), task("stamp", fixed(0), "ann", "bob"), delay("post", exponential(2))],
        agents=[{"id": "bob", **second}],
        calendars={"nights": {"shifts": [{"start": "22:00", "end": "06:00"}]}},
        arrivals=ARRIVALS,
    )
    scenario = asking(process, *(order(f"o{n}") for n in range(5)))
    smaller = without_bystanders(scenario)
    assert (len(smaller.state.orders) == 1) == is_alone
    assert np.array_equal(completions(smaller), completions(scenario))
