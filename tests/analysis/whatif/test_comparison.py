import pytest
from pydantic import ValidationError

from app.analysis import ComparisonRequest, compare
from app.core.errors import InvalidInput
from app.discovery import live_state
from app.examples import example_model, example_snapshot
from app.process.log import Log
from app.process.model import Policy
from tests.building import DAY, HOUR, exponential, fixed, model, order, state, task

QUEUE = model([task("pack", exponential(1), "ann")], arrivals={"interarrival": exponential(2)})
FASTER = {"name": "faster", "changes": [{"type": "agent_speed", "agent": "ann", "factor": 1.5}]}


def ask(process, present, **request):
    return compare(process, present, ComparisonRequest(**request))


def three_stage(**request):
    process, snapshot = example_model("three-stage"), example_snapshot("three-stage")
    return ask(process, live_state(process, Log(), as_of=snapshot.as_of, snapshot=snapshot), **request)


def test_an_empty_change_gives_exactly_zero_difference():
    unity = {"type": "demand", "factor": 1, "start": HOUR}
    scenarios = [{"name": "nothing"}, {"name": "times one", "changes": [unity]}]
    answer = ask(example_model("order-to-cash"), state(), scenarios=scenarios, horizon=DAY, replications=20)
    assert answer.scenarios[0].profit.high > answer.scenarios[0].profit.low > 0
    assert len(answer.differences) == 22
    assert {(d.mean, d.low, d.high, d.verdict) for d in answer.differences} == {
        (0, 0, 0, "indistinguishable")
    }
    assert (
        answer.winner == "baseline"
        and "cannot be told apart from 'nothing', 'times one'" in answer.conclusion
    )


def test_a_paired_difference_meets_theory_and_is_sharper_than_its_parts():
    """M/M/1 holds one order at 50% use, and half an order at a third."""
    answer = ask(QUEUE, state(), scenarios=[FASTER], warm_up=DAY, horizon=20 * DAY)
    best, baseline = answer.ranking
    assert (answer.objective, best.scenario, best.verdict) == ("orders_in_system", "faster", "better")
    assert abs(best.gain.mean - 0.5) < best.gain.high - best.gain.low
    assert best.gain.high - best.gain.low < baseline.objective.high - baseline.objective.low
    assert not baseline.tied_with_best and answer.winning_policy is None
    assert "better than 'baseline'" in answer.conclusion


def test_replications_stop_at_the_precision_that_is_asked_for():
    def run(**request):
        answer = ask(QUEUE, state(), scenarios=[FASTER], horizon=2 * DAY, **request)
        return answer, answer.ranking[0].gain.high - answer.ranking[0].gain.mean

    (rough, _), (fine, margin) = run(precision=1), run(precision=0.04)
    assert rough.replications == 30 < fine.replications and 0.025 < margin <= 0.04
    capped, _ = run(precision=0.001, replications=40)
    assert capped.replications == 40 and "Allow more replications" in capped.warnings[0]


def test_the_heuristics_earn_what_the_paper_says():
    """Table 1 of Perez, Wassick and Grossmann (2022), in the columns that no tie-break decides."""
    answer = three_stage(replications=2)
    profits = {standing.scenario: round(standing.objective.mean) for standing in answer.ranking}
    assert profits.keys() == {"baseline", "P", "D", "S", "F1", "F2", "F3", "PD", "PS", "PDS", "segment"}
    assert [profits[name] for name in ("D", "S", "F1")] == [8170] * 3
    assert list(profits.values()) == sorted(profits.values(), reverse=True)


def test_the_winning_policy_is_ready_to_adopt():
    orders = order("cheap", lost_at=1, profit=1), order("dear", lost_at=1, profit=9)
    answer = ask(model([task("pack", fixed(1))]), state(*orders), policies=["F1", "P"], replications=2)
    assert (answer.winner, answer.winning_policy) == ("P", Policy(priority="profit"))
    assert answer.ranking[0].gain.mean == 8


def test_the_optimiser_can_be_a_scenario_and_reaches_the_papers_optimum():
    loop = {"name": "optimiser", "closed_loop": {"solve_time": 0, "time_limit": HOUR}}
    answer = three_stage(scenarios=[loop], replications=2)
    assert (answer.winner, round(answer.ranking[0].objective.mean)) == ("optimiser", 8810)


def test_a_fault_names_its_scenario():
    wrong = {"name": "holiday", "changes": [{"type": "agent_out", "agent": "anne"}]}
    with pytest.raises(InvalidInput, match=r"scenario 'holiday': change 1 .* nearest are 'ann'"):
        ask(QUEUE, state(), scenarios=[wrong])
    with pytest.raises(ValidationError, match="two scenarios are called 'faster'"):
        ComparisonRequest(scenarios=[FASTER, FASTER])
    with pytest.raises(ValidationError, match="nothing to compare"):
        ComparisonRequest(policies=[])
