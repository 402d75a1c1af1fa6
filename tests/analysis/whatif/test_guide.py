import json
import re
from pathlib import Path

import pytest

from app import analysis
from app.examples import example_model
from tests.building import state

GUIDE = (Path(__file__).parents[3] / "docs/guides/what-if.md").read_text(encoding="utf-8")
JOBS = {
    "forecasts": (analysis.forecast, analysis.ForecastRequest),
    "comparisons": (analysis.compare, analysis.ComparisonRequest),
    "bottlenecks": (analysis.find_bottlenecks, analysis.BottleneckRequest),
    "simulations": (analysis.simulate, analysis.SimulationRequest),
}


@pytest.mark.parametrize("route", JOBS)
def test_the_guides_requests_are_answered(route):
    (ask, kind), bodies = JOBS[route], re.findall(rf"```json {route}\n(.*?)```", GUIDE, re.DOTALL)
    assert bodies
    for body in bodies:
        request = kind.model_validate(
            json.loads(body) | ({} if route == "simulations" else {"replications": 4})
        )
        assert ask(example_model("order-to-cash"), state(), request).horizon_seconds == request.horizon
