import pytest

from app.simulation import Kernel, Run, Scenario, set_up
from tests.building import HOUR


@pytest.fixture(params=["kernel", "simpy"])
def trace(request):
    def run(known, start, hours=500):
        setup = set_up(Scenario(known, start, hours * HOUR))
        return Kernel(setup, tracing=True).trace(0) if request.param == "kernel" else Run(setup).finish()

    return run
