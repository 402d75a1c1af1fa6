"""Work that reports no progress is stopped all the same."""

import pytest

from app.core.cancellation import Cancelled, Control
from app.services.jobs.leases import under_lease
from app.simulation import Run, Scenario, montecarlo, replicate, set_up
from tests.building import DAY, order, state
from tests.process.test_endless_loops import looping


@pytest.fixture
def endless(monkeypatch):
    monkeypatch.setattr(montecarlo, "refuse_endless_loops", lambda _: None)
    return set_up(Scenario(looping(1e-12), state(order("1")), DAY, watch=["1"]))


def test_the_kernel_stops_inside_a_replication_on_every_thread(endless, monkeypatch):
    control, completed, kernel = Control(), [], montecarlo.run_replications
    monkeypatch.setattr(
        montecarlo, "run_replications", lambda *a: completed.append(kernel(*a)) or completed[-1]
    )
    with pytest.raises(Cancelled), under_lease(control, lambda: len(control.interrupts) < 2):
        replicate(endless, range(2), threads=2)
    assert completed == [0, 0]


def test_the_simpy_engine_stops_inside_a_replication(endless):
    with pytest.raises(Cancelled), under_lease(Control(), lambda: False):
        Run(endless).finish()
