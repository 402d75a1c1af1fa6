from collections import Counter, defaultdict
from datetime import timedelta
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.core.errors import InvalidInput
from app.jobshop.example import example_shop
from app.jobshop.outcome import simulate_shift
from app.jobshop.run import Shift, run_shift
from app.jobshop.snapshot import ShopSnapshot, with_defaults
from tests.building import MONDAY

TRAVELLING = "fetching carrying returning"
ACTIONS = {
    # The paper's table 2.
    ("job", "seek_machine"): ("created", "seeking_machine"),
    ("job", "call_vehicle"): ("seeking_machine", "awaiting_vehicle"),
    ("job", "be_loaded"): ("awaiting_vehicle", "in_transit"),
    ("job", "enter_queue_in"): ("in_transit", "queued"),
    ("job", "begin"): ("queued", "processing"),
    ("job", "end"): ("processing", "blocked"),
    ("job", "enter_queue_out"): ("blocked", "seeking_machine"),
    ("job", "be_dropped"): ("in_transit", "awaiting_vehicle"),
    ("job", "reallocate"): ("processing queued awaiting_vehicle", "queued seeking_machine"),
    ("job", "exit"): ("in_transit", "done"),
    # Table 3.
    ("vehicle", "receive_call"): ("standby returning", "planning"),
    ("vehicle", "depart"): ("planning", TRAVELLING),
    ("vehicle", "begin_loading"): ("fetching", "loading"),
    ("vehicle", "finish_loading"): ("loading", "planning"),
    ("vehicle", "begin_unloading"): ("carrying", "unloading"),
    ("vehicle", "finish_unloading"): ("unloading", "planning"),
    ("vehicle", "arrive_home"): ("returning", "standby"),
    ("vehicle", "be_disrupted"): (TRAVELLING, "planning"),
    ("vehicle", "begin_maintenance"): ("standby", "maintenance"),
    ("vehicle", "break_down"): (f"standby planning loading unloading {TRAVELLING}", "failed"),
    ("vehicle", "begin_repair"): ("failed", "maintenance"),
    ("vehicle", "be_repaired"): ("maintenance", "standby planning"),
    # Table 4.
    ("machine", "begin"): ("idle", "processing"),
    ("machine", "end"): ("processing", "finishing"),
    ("machine", "release"): ("finishing", "idle"),
    ("machine", "begin_maintenance"): ("idle", "maintenance"),
    ("machine", "break_down"): ("idle processing finishing", "failed"),
    ("machine", "begin_repair"): ("failed", "maintenance"),
    ("machine", "be_repaired"): ("maintenance", "idle"),
}


def about(mean):
    return {"type": "exponential", "mean": mean}


def exactly(value):
    return {"type": "fixed", "value": value}


def starting(shop, jobs=(), **more):
    return with_defaults(shop, ShopSnapshot.model_validate({"as_of": MONDAY, "jobs": jobs, **more}))


def in_inventory(shop, count):
    types = [job_type.id for job_type in shop.job_types]
    jobs = [{"job": f"j{n}", "location": "inventory", "type": types[n % len(types)]} for n in range(count)]
    return starting(shop, jobs)


def moments(run, agent):
    return [(pytest.approx(c.at), c.action) for c in run.recorder.changes if c.agent == agent]


def upkeeps(life):
    failing = {"time_to_failure": about(life), "response": about(5), "repair": about(20)}
    return st.sampled_from([{}, failing, failing | {"maintenance_every": life, "maintenance": about(10)}])


@st.composite
def shops(draw):
    types = draw(st.lists(st.sampled_from("abc"), min_size=1, max_size=5))
    sizes, rules = st.integers(1, 3), st.sampled_from(["fifo", "shortest"])
    machines = [
        {
            "id": f"m{n}",
            "type": kind,
            "queue_in": draw(sizes),
            "queue_out": draw(sizes),
            "priority": draw(rules),
        }
        for n, kind in enumerate(types)
    ]
    steps = st.tuples(st.sampled_from(types), st.sampled_from([0, 10, about(5), about(30)]))
    routes = draw(
        st.dictionaries(st.sampled_from("xyz"), st.lists(steps, min_size=1, max_size=4), min_size=1)
    )
    vehicles = {
        "count": draw(st.integers(1, 4)),
        "speed": draw(st.sampled_from([2, 10])),
        "loading": draw(st.sampled_from([exactly(0), about(2)])),
        "unloading": draw(st.sampled_from([exactly(0), about(2)])),
        "dispatch": draw(st.sampled_from(["oldest", "nearest"])),
        "disruptions": draw(st.sampled_from([None, {"every": about(20), "duration": about(3)}])),
        "upkeep": draw(upkeeps(200)),
    }
    return {
        "machines": machines,
        "routes": routes,
        "vehicles": vehicles,
        "machine_upkeep": draw(upkeeps(100)),
    }


def assert_papers_transitions(changes):
    states = defaultdict(lambda: "created")
    for change in changes:
        if change.action != "appear":
            sources, targets = ACTIONS[change.kind, change.action]
            assert states[change.agent] in sources.split() and change.state in targets.split(), change
        states[change.agent] = change.state
    return states


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(parts=shops(), seed=st.integers(0, 1000))
def test_every_job_gets_through_by_the_papers_rules(in_a_row, parts, seed):
    shop = in_a_row(**parts)
    run = run_shift(Shift(shop, 4000, seed=seed, start=in_inventory(shop, 16)), trace=4000)
    recorder = run.recorder
    states = assert_papers_transitions(recorder.changes)
    assert [states[f"j{n}"] for n in range(16)] == ["done"] * 16
    assert (run.open_jobs, run.gridlock) == (0, None)
    for job, job_type in recorder.job_types.items():
        worked_at = [
            shop.machine[c.location].type for c in recorder.changes if (c.agent, c.action) == (job, "end")
        ]
        assert worked_at == [step.machine_type for step in shop.job_type[job_type].route]
    for _, machine, side, length in recorder.queue_lengths:
        assert 0 <= length <= getattr(shop.machine[machine], f"queue_{side}")
    for seconds in *run.machine_seconds.values(), *run.vehicle_seconds.values():
        assert sum(seconds.values()) == pytest.approx(4000)
    assert sum(recorder.job_seconds.values()) == pytest.approx(sum(map(sum, recorder.lead_times.values())))


@pytest.fixture(scope="module")
def busy_hour():
    shop = example_shop()
    frail = {
        "time_to_failure": about(900),
        "repair": about(60),
        "maintenance_every": 1200,
        "maintenance": about(30),
    }
    vehicles = shop.vehicles.model_dump() | {"upkeep": frail, "count": 8}
    shop = type(shop).model_validate(shop.model_dump() | {"machine_upkeep": frail, "vehicles": vehicles})
    return simulate_shift(Shift(shop, 3600), replications=1, trace=3600)


def test_the_example_takes_every_action_and_conserves_its_jobs(busy_hour):
    changes = busy_hour.trace.changes
    assert {(c.kind, c.action) for c in changes if c.action != "appear"} == ACTIONS.keys()
    assert len(busy_hour.trace.jobs) == busy_hour.throughput_per_hour.mean + busy_hour.open_jobs.mean
    flow = busy_hour.job_flow.to_networkx()
    assert flow.in_degree("warehouse", "weight") == busy_hour.throughput_per_hour.mean
    assert flow.in_degree("inventory") == flow.out_degree("warehouse") == 0
    assert {name[:4] for name in busy_hour.job_flow.to_networkx("CPQ").predecessors("warehouse")} == {"mill"}


def test_in_a_replay_no_vehicle_jumps_or_speeds(busy_hour):
    trace = busy_hour.trace

    def position(drive, share):
        points = np.array(trace.paths[drive.path]) @ [1, 1j]
        along = np.r_[0, np.abs(np.diff(points)).cumsum()]
        return np.interp(share * along[-1], along, points), share * along[-1]

    for vehicle in trace.shop.vehicles.ids:
        drives = [drive for drive in trace.drives if drive.vehicle == vehicle]
        for drive, following in pairwise(drives):
            (_, began), (point, ended) = position(drive, drive.from_share), position(drive, drive.to_share)
            assert abs(point - position(following, following.from_share)[0]) < 0.1
            assert ended - began == pytest.approx(1.5 * (drive.end - drive.start), abs=0.15)
            assert drive.end <= following.start


def test_graphml_reads_back_as_the_same_graph(busy_hour):
    graph = busy_hour.vehicle_travel
    assert nx.utils.graphs_equal(
        nx.DiGraph(nx.parse_graphml(graph.to_graphml()).edges(data=True)),
        nx.DiGraph(graph.to_networkx().edges(data=True)),
    )


@pytest.mark.parametrize(("work", "waiting"), [(about(60), 0.9), (60, 0.45)], ids=["M/M/1", "M/D/1"])
def test_one_machine_matches_pollaczek_khinchine(in_a_row, work, waiting):
    machine = {"type": "saw", "queue_in": 1000, "queue_out": 1000}
    shop = in_a_row([machine], {"plank": [("saw", work)]}, {"speed": 1000}, interarrival=about(100))
    outcome = simulate_shift(Shift(shop, 60_000, warm_up=2000), replications=6)
    assert outcome.queue.low < waiting < outcome.queue.high
    assert outcome.queue.mean == pytest.approx(waiting, rel=0.2)
    assert outcome.machines[0].states["processing"] == pytest.approx(0.6, rel=0.04)
    assert outcome.lead_time_seconds.mean == pytest.approx(waiting * 100 + 60, rel=0.1)
    assert outcome.throughput_per_hour.mean == pytest.approx(36, rel=0.04)


def test_one_job_as_worked_out_on_paper(in_a_row):
    vehicles = {"loading": exactly(2), "unloading": exactly(3)}
    shop = in_a_row([{"type": "saw"}], {"plank": [("saw", 100)]}, vehicles)
    outcome = simulate_shift(Shift(shop, 1000, start=in_inventory(shop, 1)), replications=1)
    # 10 m to fetch it, 10 m loaded, 20 m home; then 20 m to fetch it, 10 m loaded, 30 m home.
    assert outcome.lead_time_seconds.mean == pytest.approx(25 + 100 + 35)
    assert outcome.utilisation.mean == pytest.approx(60 / 1000)
    assert outcome.waiting.mean == pytest.approx((12 + 22) / 1000)
    assert outcome.empty_travel_share.mean == pytest.approx(80 / 100)


def test_a_returning_vehicle_turns_round_when_called(in_a_row):
    shop = in_a_row([{"type": "saw"}], {"plank": [("saw", 7)]})
    run = run_shift(Shift(shop, 100, start=in_inventory(shop, 1)), trace=100)
    assert moments(run, "j0")[-2:] == [(20 + 8 + 8, "be_loaded"), (46, "exit")]


def test_availability_is_uptime_over_the_whole_cycle(in_a_row):
    upkeep = {"time_to_failure": about(300), "response": exactly(25), "repair": about(75)}
    shop = in_a_row([{"type": "saw"}], {"plank": [("saw", 1)]}, machine_upkeep=upkeep)
    states = simulate_shift(Shift(shop, 1_000_000), replications=1).machines[0].states
    assert [states[s] for s in ("idle", "failed", "maintenance")] == pytest.approx(
        [0.75, 0.0625, 0.1875], rel=0.06
    )


def test_maintenance_in_time_prevents_failures(in_a_row):
    upkeep = {
        "time_to_failure": exactly(100),
        "repair": exactly(50),
        "maintenance_every": 90,
        "maintenance": exactly(10),
    }
    shop = in_a_row([{"type": "saw"}], {"plank": [("saw", 1)]}, machine_upkeep=upkeep)
    actions = Counter(action for _, action in moments(run_shift(Shift(shop, 1000), trace=1000), "saw"))
    assert (actions["begin_maintenance"], actions["break_down"]) == (10, 0)


def test_a_failure_moves_the_job_to_another_machine_with_its_work_kept(in_a_row):
    frail = {"time_to_failure": exactly(50), "repair": exactly(1000)}
    machines = [{"id": "old", "type": "saw", "upkeep": frail}, {"id": "new", "type": "saw"}]
    shop = in_a_row(machines, {"plank": [("saw", 100)]})
    run = run_shift(Shift(shop, 500, start=in_inventory(shop, 1)), trace=500)
    work = [
        (c.at, c.location) for c in run.recorder.changes if c.kind == "job" and c.action in ("begin", "end")
    ]
    assert work == [(pytest.approx(20), "old"), (pytest.approx(80), "new"), (pytest.approx(150), "new")]


def test_a_full_out_queue_blocks_the_machine(in_a_row):
    machines = [{"type": "saw", "queue_out": 1}, {"type": "kiln", "queue_in": 1}]
    shop = in_a_row(machines, {"plank": [("saw", 10), ("kiln", 100)]}, {"speed": 1000})
    outcome = simulate_shift(Shift(shop, 1000, warm_up=500, start=in_inventory(shop, 100)), replications=1)
    assert outcome.machines[0].states["finishing"] == pytest.approx(0.9, abs=0.001)
    assert outcome.throughput_per_hour.mean == pytest.approx(36)


def test_a_gridlock_is_avoided_or_reported(in_a_row):
    machines = [{"type": kind, "queue_in": 1, "queue_out": 1} for kind in ("saw", "kiln", "press")]
    routes = {"plank": [("press", 1), ("saw", about(5)), ("kiln", about(20)), ("saw", about(5))]}
    outcomes = {}
    for rule in "avoid", "report":
        shop = in_a_row(machines, routes, {"speed": 10}, gridlock=rule)
        outcomes[rule] = simulate_shift(Shift(shop, 5000, start=in_inventory(shop, 30)), 1, trace=5000)
    assert (outcomes["avoid"].open_jobs.mean, outcomes["avoid"].gridlocks) == (0, ())
    (gridlock,) = outcomes["report"].gridlocks
    assert gridlock.machines == ("saw", "kiln", "press")
    assert gridlock.after_seconds == pytest.approx(
        max(change.at for change in outcomes["report"].trace.changes if change.kind == "job"), abs=0.001
    )
    assert "locked up" in outcomes["report"].warnings[0]


def test_a_run_takes_up_a_snapshot(in_a_row):
    shop = in_a_row(
        [{"type": "saw"}, {"type": "kiln"}], {"plank": [("saw", 100), ("kiln", 10)]}, {"speed": 1000}
    )
    sawn = {"job": "a", "location": "saw", "stage": "processing", "at": MONDAY - timedelta(seconds=70)}
    repair = {"machine": "kiln", "status": "failed", "until": MONDAY + timedelta(seconds=500)}
    start = starting(shop, [sawn, {"job": "b", "location": "saw"}], machines=[repair])
    run = run_shift(Shift(shop, 1000, start=start), trace=1000)
    assert (30, "end") in moments(run, "a") and (130, "end") in moments(run, "b")
    assert run.recorder.lead_times["plank"] == pytest.approx([70 + 510, 520], abs=0.2)


def test_an_overfull_or_hopeless_snapshot_runs_with_warnings(in_a_row):
    shop = in_a_row([{"type": "saw", "queue_in": 1}], {"plank": [("saw", 10)]})
    crowd = [{"job": name, "location": "saw"} for name in "abc"]
    run = run_shift(Shift(shop, 1000, start=starting(shop, crowd)))
    assert run.open_jobs == 0 and "'saw' has fewer places" in run.warnings[0]
    run = run_shift(
        Shift(shop, 1000, start=starting(shop, crowd[:1], machines=[{"machine": "saw", "status": "failed"}]))
    )
    assert run.open_jobs == 1 and "'saw' stays down" in run.warnings[0]


def test_fleets_are_compared_on_the_same_jobs():
    def arrivals(vehicles, seed):
        run = run_shift(Shift(example_shop().varied(vehicles), 600, seed=seed), trace=600)
        return [c.at for c in run.recorder.changes if c.action == "seek_machine"], run.recorder.job_types

    assert arrivals(2, seed=1) == arrivals(5, seed=1) != arrivals(5, seed=2)


def test_an_endless_run_is_refused():
    with pytest.raises(InvalidInput, match="keep horizon and warm_up under"):
        run_shift(Shift(example_shop(), 1e9))
