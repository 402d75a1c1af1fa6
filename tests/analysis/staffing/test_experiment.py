import json
from math import exp, factorial

import pytest

from app.analysis.staffing.experiment import ExperimentRequest, experiment
from app.core.errors import InvalidInput
from app.process.model import Model
from app.process.state import State
from tests.building import at

EXPONENTIAL_MINUTE = {"type": "exponential", "mean": 60}


def desk(clerk=(), **arrivals):
    """An M/M/c queue with an offered load of one."""
    return {
        "nodes": [
            {"id": "start", "type": "start"},
            {"id": "check", "type": "task", "agents": ["clerk"], "duration": EXPONENTIAL_MINUTE},
            {"id": "end", "type": "end"},
        ],
        "edges": [{"from": "start", "to": "check"}, {"from": "check", "to": "end"}],
        "agents": [{"id": "clerk", "count": 2, **dict(clerk)}],
        "calendars": {"office": {"shifts": [{"start": "09:00", "end": "16:00"}]}},
        "arrivals": {"interarrival": EXPONENTIAL_MINUTE, **arrivals},
    }


def ask(model, **request):
    request = ExperimentRequest(**{"horizon": "P2D", "runs": 8, "initial": 4, "replications": 3} | request)
    return experiment(Model.model_validate(model), State(at(0)), request)


def erlang_on_time(servers, load, minutes):
    """The share of an M/M/c queue's customers who leave within that many mean service times."""
    if servers <= load:
        return 0
    queueing = load**servers / factorial(servers) / (1 - load / servers)
    waits = queueing / (queueing + sum(load**n / factorial(n) for n in range(servers)))
    spare = servers - load
    after_waiting = (spare * exp(-minutes) - exp(-spare * minutes)) / (spare - 1)
    return 1 - (1 - waits) * exp(-minutes) - waits * after_waiting


def test_the_staffing_is_what_erlang_c_asks_for():
    loads = [0.7, 1.6, 3.7, 5.7]
    result = ask(desk(), agents={"clerk": range(1, 11)}, demand=loads, within="PT3M", service_level=0.85)
    for load, found in zip(loads, result.staffing, strict=True):
        needed = next(count for count in range(1, 11) if erlang_on_time(count, load, 3) >= 0.85)
        assert found.agents == {"clerk": needed}
        assert found.responses["on_time_share"].mean == pytest.approx(
            erlang_on_time(needed, load, 3), abs=0.03
        )
    assert result.staffing[-1].unchanged["on_time_share"].mean == 0


@pytest.mark.parametrize("terms", [{}, {"due_after": {"type": "fixed", "value": 120}}])
def test_by_default_todays_service_is_kept(terms):
    today, doubled = ask(desk(**terms), demand=[1, 2]).staffing
    assert (today.agents, today.meets_service_level) == ({"clerk": 2}, True)
    assert doubled.agents["clerk"] > 2 and doubled.meets_service_level


def test_profit_weighs_wages_against_lost_orders():
    impatient = {
        "due_after": {"type": "fixed", "value": 600},
        "lost_after_due": {"type": "fixed", "value": 0},
    }
    model = desk({"cost_per_hour": 120}, value={"type": "fixed", "value": 10}, **impatient)
    # A busy clerk earns 600 an hour. Two leave almost nothing of a load of 1.3 for a third.
    (best,) = ask(model, agents={"clerk": [1, 2, 3, 4]}, demand=[1.3], goal="profit").staffing
    assert (best.agents, best.wages_per_day) == ({"clerk": 2}, 2 * 120 * 24)


def test_wages_are_paid_on_shift_and_a_hopeless_goal_is_named():
    model = desk({"cost_per_hour": 10, "calendar": "office"})
    result = ask(model, agents={"clerk": [9]}, demand=[0.1], horizon="P7D", within=60)
    assert result.staffing[0].wages_per_day == pytest.approx(9 * 10 * 35 / 7)
    assert "No staffing" in result.warnings[0]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"agents": {"clark": [1]}}, "unknown agent or task 'clark'"),
        ({"agents": {"clerk": [1], "check": [1]}}, "belongs to both"),
        ({"goal": "profit"}, "needs the orders' `value`"),
    ],
)
def test_a_question_that_does_not_fit_the_model_is_refused(request_, message):
    with pytest.raises(InvalidInput, match=message):
        ask(desk(), **request_)


def test_workers_and_the_command_line_agree(client, twin, run_job, cli, tmp_path):
    client.put(f"/v1/twins/{twin}/model", json=desk()).raise_for_status()
    request = {"horizon": "PT4H", "runs": "4", "as_of": at(0).isoformat()}
    (file := tmp_path / "desk.json").write_text(json.dumps(desk()))
    flags = ["--model", file, *(f"--{name.replace('_', '-')}={value}" for name, value in request.items())]
    served = run_job(twin, "experiments", json=request)
    assert served["staffing"] == json.loads(cli("experiment", *flags, "--json").out)["staffing"]
    assert "│ check" in cli("experiment", *flags).out


def test_people_at_one_step_form_a_team():
    model = desk() | {"agents": [{"id": name} for name in ("ann", "bob", "idle")]}
    model["nodes"][1]["agents"] = ["ann", "bob"]
    result = ask(model, demand=[3.7], within="PT3M", service_level=0.8, horizon="P1D")
    (team,), (found,) = result.teams, result.staffing
    assert (team.name, team.agents) == ("check", {"ann": 1, "bob": 1})
    assert found.teams["check"] == sum(found.agents.values()) > 3.7
    assert [sorted(team.shared_out(heads).values()) for heads in (1, 2, 5)] == [[0, 1], [1, 1], [2, 3]]


def test_the_horizon_grows_until_it_holds_the_lead_times():
    model = desk(interarrival={"type": "fixed", "value": "PT30M"})
    model["nodes"][2:] = [{"id": "ship", "type": "delay", "duration": {"type": "fixed", "value": "P20D"}}]
    model["nodes"].append({"id": "end", "type": "end"})
    model["edges"][1:] = [{"from": "check", "to": "ship"}, {"from": "ship", "to": "end"}]
    result = ask(model, horizon=None, demand=[1], replications=1)
    assert result.horizon_seconds == 28 * 86400
    assert result.within_seconds == pytest.approx(20 * 86400 + 60 * 2.3, abs=30)  # -ln 0.1


def test_nobody_is_hired_for_a_goal_that_people_cannot_reach():
    (found,) = ask(desk(), agents={"clerk": [2, 4, 8, 16]}, demand=[1.2], within=60, horizon="P1D").staffing
    assert erlang_on_time(2, 1.2, 1) < 0.9 * erlang_on_time(16, 1.2, 1) < erlang_on_time(16, 1.2, 1) < 0.9
    assert found.teams["clerk"] in (4, 8) and not found.meets_service_level
