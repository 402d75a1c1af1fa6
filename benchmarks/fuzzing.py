"""API fuzzing with seeded Schemathesis: counts the demo service's 500s and answers outside its schema.

First each operation's example is sent and its job awaited, so that results are checked too. Then come
generated requests, valid and not. Jobs that fail through the service's own fault are counted at the end.

`python -m benchmarks.fuzzing --examples 3` is the short version: it exits with status 1 on any finding.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any
from unittest import SkipTest

import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from hypothesis.errors import Unsatisfiable
from requests.exceptions import InvalidHeader
from schemathesis import Case, GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.core.errors import SerializationError
from schemathesis.core.failures import FailureGroup
from schemathesis.specs.openapi import checks
from sqlalchemy import text

from app.demo import DEMO_TWIN
from app.services.backend import Backend
from benchmarks import Figures
from benchmarks.serving import Served, serving

MUST_BE_ZERO = ("server_errors", "responses_outside_schema", "jobs_crashed")
_CONFORMANCE = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
_LIMITS: dict[str, Any] = {
    "max_job_seconds": 20,
    "max_solver_seconds": 5,
    "max_replications": 2000,
    "max_queued_jobs": 60,
}


def run(examples: int = 25) -> Figures:
    with serving(demo=True, **_LIMITS) as served, closing(Backend(served.service.settings)) as backend:
        schema = schemathesis.openapi.from_dict(served.client.get("/openapi.json").json())
        operations = [schema[path][method] for path in schema for method in schema[path]]
        operations.sort(key=lambda one: ["post", "get", "put", "patch", "delete"].index(one.method.lower()))
        # It takes the twin and its jobs along, so it comes after all else.
        deletion = next(one for one in operations if one.label == "DELETE /v1/twins/{twin}")
        operations.remove(deletion)
        tally = Counter(dict.fromkeys(MUST_BE_ZERO, 0))
        for operation in operations:
            for strategy in operation.get_strategies_from_examples():
                for case in _cases(strategy, 1):
                    tally.update(_findings(served, case, wait=60))
        for operation in operations:
            for mode in GenerationMode:
                for case in _cases(operation.as_strategy(generation_mode=mode), examples):
                    tally.update(_findings(served, case, wait=2))
        with backend.engine.begin() as db:
            crashed = db.execute(text("SELECT kind, request FROM jobs WHERE error::json->>'status' = '500'"))
            for kind, request in crashed:
                tally["jobs_crashed"] += 1
                print(f"A {kind} job crashed on {request[:1000]}", file=sys.stderr)
        for case in _cases(deletion.as_strategy(), examples):
            tally.update(_findings(served, case, wait=2))
    return {"operations": len(operations) + 1, **tally}


def _cases(strategy: st.SearchStrategy[Case[Any]], count: int) -> list[Case[Any]]:
    cases: list[Case[Any]] = []

    @seed(0)
    @settings(
        max_examples=count,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy)
    def keep(case: Case[Any]) -> None:
        cases.append(case)

    with suppress(SkipTest, Unsatisfiable):  # an operation with no parameters has no invalid request
        keep()
    return cases


def _aim(served: Served, case: Case[Any], wait: int) -> None:
    """At the demo twin and its newest job, since made-up names reach nothing; and at no other address."""
    if "twin" in case.path_parameters:
        case.path_parameters["twin"] = DEMO_TWIN
    if case.path.startswith("/v1/jobs/"):
        jobs = served.client.get(f"/v1/twins/{DEMO_TWIN}/jobs").json()["jobs"]
        case.path_parameters["id"] = next((job for job in jobs if job["status"] == "succeeded"), jobs[0])[
            "id"
        ]
    if case.operation.get_parameter("wait", "query") and isinstance(case.query, dict):
        case.query["wait"] = wait
    if isinstance(case.body, dict) and "url" in case.body:
        case.body["url"] = f"{served.service.url}/health/live"


def _findings(served: Served, case: Case[Any], wait: int) -> Iterator[str]:
    _aim(served, case, wait)
    try:
        response = case.call(served.service.url, allow_redirects=False, timeout=120)
    except (SerializationError, InvalidHeader, UnicodeError):
        yield "requests_unsendable"
        return
    yield "requests"
    if response.status_code < 300:
        yield "requests_accepted"
    try:
        case.validate_response(response, checks=[not_a_server_error, *_CONFORMANCE])
    except FailureGroup as failure:
        yield "server_errors" if response.status_code >= 500 else "responses_outside_schema"
        print(case.operation.label, str(failure)[:3000], file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzzing")
    parser.add_argument(
        "--examples", type=int, default=3, help="valid ones an operation, and as many invalid"
    )
    figures = run(parser.parse_args().examples)
    print(json.dumps(figures))
    sys.exit(any(figures[name] for name in MUST_BE_ZERO))
