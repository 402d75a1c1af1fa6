import pytest

from app.core.errors import InvalidInput
from app.jobshop.example import example_shop
from app.jobshop.snapshot import JobLocation, ShopMachineStatus, Tracker
from tests.building import at


def followed(*reports):
    tracker = Tracker(example_shop())
    for hour, report in enumerate(reports):
        kind = ShopMachineStatus if "machine" in report else JobLocation
        tracker.note(kind.model_validate(report), at(hour))
    return tracker.snapshot(at(len(reports)))


def seen(*locations, job_type="CPB"):
    """CPB goes lathe, drill, weld, drill."""
    first, *others = ({"job": "7", "location": location} for location in locations)
    return first | {"type": job_type}, *others


@pytest.mark.parametrize(
    ("locations", "steps_done"),
    [
        (["inventory"], 0),
        (["inventory", "lathe-1", "lathe-1"], 0),
        (["lathe-1", "vehicle-2"], 1),
        (["lathe-1", "vehicle-2", "drill-1"], 1),
        (["lathe-1", "drill-1", "weld-1", "drill-1"], 3),
        (["lathe-1", "weld-1"], 2),
        (["lathe-1", "vehicle-1", "lathe-2"], 0),
    ],
)
def test_progress_follows_from_where_a_job_is_seen(locations, steps_done):
    (job,) = followed(*seen(*locations)).jobs
    assert (job.steps_done, job.type, job.released_at) == (steps_done, "CPB", at(0))


def test_a_job_taken_from_a_failed_machine_is_not_done_there():
    arrives, leaves = seen("drill-1", "drill-2")
    (job,) = followed(arrives, {"machine": "drill-1", "status": "failed"}, leaves).jobs
    assert job.steps_done == 1


def test_a_job_at_the_warehouse_is_done():
    assert followed(*seen("drill-1", "warehouse")).jobs == ()


def test_a_heartbeat_keeps_the_start_of_a_failure_and_a_promised_repair_ends_it():
    failed = {"machine": "mill-1", "status": "failed"}
    assert followed(failed, failed).machines[0].at == at(0)
    assert followed(failed | {"until": at(0.5)}).machines[0].status == "up"


@pytest.mark.parametrize(
    ("report", "message"),
    [
        ({"machine": "mil-1"}, "unknown machine 'mil-1'.*'mill-1'"),
        ({"job": "7", "location": "roof"}, "unknown location 'roof'"),
        ({"job": "7", "location": "mill-1"}, "job '7' has no type"),
        ({"job": "7", "location": "weld-1", "type": "CPP"}, "job '7' cannot be at 'weld-1'"),
        ({"job": "7", "location": "inventory", "type": "CPP", "steps_done": 3}, "cannot be at"),
    ],
)
def test_a_report_that_does_not_fit_is_refused(report, message):
    with pytest.raises(InvalidInput, match=message):
        followed(report)
