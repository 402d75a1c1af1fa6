"""Adds the demo twin and its samples. It runs at every start, so each sample first looks at what is there."""

from contextlib import suppress

from app.demo import DEMO_TWIN
from app.demo.jobshop import add_job_shop
from app.demo.order_to_cash import add_order_to_cash
from app.demo.plan import add_plan
from app.demo.promises import add_promises
from app.demo.strategy import add_semiconductors
from app.demo.whatif import add_what_if
from app.services.backend import Backend
from app.services.problems import TooMany
from app.services.twins.twins import TwinSettings, put_twin

# The semiconductors go first, so that on a first start their simulation compiles beside the kernel.
_SAMPLES = (add_semiconductors, add_order_to_cash, add_plan, add_promises, add_what_if, add_job_shop)


def add_samples(backend: Backend) -> None:
    put_twin(backend, DEMO_TWIN, TwinSettings())
    for add in _SAMPLES:
        with suppress(TooMany):  # a full queue must not keep the service from starting
            add(backend)
