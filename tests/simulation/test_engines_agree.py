"""The kernel and the SimPy engine give the same trace on random models, states, changes and plans."""

from dataclasses import replace
from itertools import count
from random import Random

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.process.orders import OrderLine
from app.process.state import OpenOrder
from app.process.stock.position import Stock, StockPosition
from app.simulation import Assignment, Kernel, Run, Scenario, set_up
from app.simulation.tables import CANCELLED, LOST, MOVED, PREEMPTED, SHORT
from tests.building import HOUR, at, delay, edge, fixed, gateway, model, order, path, state, task

AGENTS = ["ann", "bob", "cy"]
RULES = ["fifo", "profit", "due_date", "shortest_remaining", "segment", "oldest"]
CALENDARS = {
    "day": {"shifts": [{"start": "02:00", "end": "06:00"}, {"start": "07:00", "end": "15:00"}]},
    "night": {"shifts": [{"start": "20:00", "end": "09:00", "days": ["sun", "mon", "tue"]}]},
}


def random_duration(random):
    """Half are whole hours, so that many things happen at one instant."""
    mean = random.uniform(0.2, 2) * HOUR
    return random.choice(
        [
            *[fixed(random.choice([0, 1, 1, 2]))] * 6,
            {"type": "exponential", "mean": mean},
            {"type": random.choice(["normal", "lognormal", "gamma"]), "mean": mean, "std": mean / 2},
            {"type": "uniform", "min": 0, "max": mean},
            {"type": "triangular", "min": 0, "mode": mean / 3, "max": mean},
            {"type": "empirical", "values": [0, HOUR, 3 * HOUR]},
        ]
    )


def random_condition(random, nodes):
    conditions = [{"class": "big"}, {"segment": "a"}, {"agent": "ann"}, {"min_visit": 2}, {"min_age": HOUR}]
    conditions += [
        {"attributes": {"region": ["n", "w"]}},
        {"attributes": {"quantity": {"min": 2}, "rush": True}},
    ]
    for node in [node for node in nodes if node["type"] == "task"][-2:]:
        conditions += [{"after": node["id"]}, {"passed": [node["id"]]}]
    return random.choice(conditions)


def random_variation(random):
    effects = [
        {"attribute": "region", "factors": {"n": 2}},
        {"attribute": "quantity", "curve": [[1, 0.5], [4, 2]]},
    ]
    fields = {"per_unit": HOUR / 4, "effects": effects, "persistence": 0.4, "swing": 0.2, "uncertainty": 0.1}
    return {name: value for name, value in fields.items() if random.random() < 0.12}


def random_graph(random):
    nodes, edges, numbers = [], [], count()
    beside = set()
    timer_share = random.choice([0, 0, 0.3])

    def block(depth):
        before = len(nodes)
        first, last = plain_block(depth)
        if random.random() > timer_share:
            return first, last
        name = f"n{next(numbers)}"
        inside = [node["id"] for node in nodes[before:] if node["id"] not in beside]
        nodes.extend(gateway(n, "exclusive") for n in (name, f"{name}-after"))
        edges.extend([edge(name, first), edge(last, f"{name}-after")])
        for timer in [f"{name}-timer-{n}" for n in range(random.randint(1, 2))]:
            interrupting = random.random() < 0.6
            more = {"type": "timer", "attached_to": inside, "interrupting": interrupting}
            nodes.append(delay(timer, random_duration(random), calendar=random.choice([None, "day"])) | more)
            nodes.append(task(f"{timer}-task", random_duration(random), random.choice(AGENTS)))
            edges.extend(path(timer, f"{timer}-task", f"{name}-after" if interrupting else "end"))
            beside.update([] if interrupting else [timer, f"{timer}-task"])
        return name, f"{name}-after"

    def plain_block(depth):
        name = f"n{next(numbers)}"
        kind = random.choice(
            ["task", "task", "task", "delay", *["row", "parallel", "choice", "loop"] * depth]
        )
        if kind in ("task", "delay"):
            overrides = [{"when": random_condition(random, nodes), "duration": random_duration(random)}]
            more = {"overrides": overrides[: random.randint(0, 1)]} | random_variation(random)
            if kind == "delay":
                more["rounded_to"] = random.choice([None, None, HOUR])
                nodes.append(
                    delay(name, random_duration(random), calendar=random.choice([None, "day"]), **more)
                )
            else:
                agents = random.sample(AGENTS, random.randint(1, 3))
                more["resumption_time"] = 600 * (len(nodes) % 2)
                nodes.append(
                    task(name, random_duration(random), *agents, preemptible=random.random() < 0.7, **more)
                )
            return name, name
        (first, first_end), (second, second_end) = block(depth - 1), block(depth - 1)
        if kind == "row":
            edges.append(edge(first_end, second))
            return first, second_end
        merge = f"{name}-merge"
        nodes.extend(gateway(n, "parallel" if kind == "parallel" else "exclusive") for n in (name, merge))
        when = random_condition(random, nodes)
        likely, rare = ({"overrides": [{"when": when, "probability": p}]} for p in (0.9, 0.1))
        rare["effects"] = random_variation(random).get("effects", [])
        if kind == "loop":
            edges.extend(
                [edge(first_end, name), edge(name, merge, 0.6, **likely), edge(name, second, 0.4, **rare)]
            )
            nodes.append(gateway(f"{name}-again", "exclusive"))
            edges.extend(path(second_end, f"{name}-again", first))
            return f"{name}-again", merge
        if kind == "choice":
            edges.extend([edge(name, first, 0.5, **likely), edge(name, second, 0.5, **rare)])
        else:
            edges.extend([edge(name, first), edge(name, second)])
        edges.extend([edge(first_end, merge), edge(second_end, merge)])
        return name, merge

    first, last = block(3)
    return nodes, edges + path("start", first) + path(last, "end")


def random_batch(random):
    times = {"times": ["03:00", "04:00", "09:30", "17:00"], "limit": random.choice([None, 1, 2])}
    rules = [times, {"size": random.randint(1, 3)}, {"max_wait": 2 * HOUR}, {"max_gap": HOUR}]
    return {
        name: value for rule in random.sample(rules, random.randint(0, 2)) for name, value in rule.items()
    } or None


def random_setup(random):
    changes = [{"from": "n", "to": "s"}, {"to": "n"}, {"from": "w"}, {"from": "s", "to": "w"}]
    listed = [c | {"duration": random.randint(0, 3) * HOUR / 2} for c in random.sample(changes, 2)]
    by_size = {"attribute": "quantity", "families": {"2": "n", "3": "n"}}
    setup = random.choice([{"attribute": "region"}, {"attribute": "region"}, by_size])
    return random.choice([None, *[setup | {"duration": HOUR, "changeovers": listed}] * 3])


def random_call_ins(random):
    evening = [{"start": "15:00", "end": "21:00"}]
    kinds = [{"count": 1}, {"shifts": evening}, {"count": 2, "shifts": evening}]
    return [
        random.choice(kinds) | {"above": above, "until": random.choice([None, random.randint(0, above)])}
        for above in sorted(random.sample(range(7), random.randint(0, 2)))
    ]


def random_sequence(random):
    rankings = [
        {"attribute": "rush", "values": [True]},
        {"attribute": "quantity", "first": random.choice(["lowest", "highest"])},
        {"attribute": "class", "values": ["small", "big"]},
    ]
    return random.sample([*rankings, *random.sample(RULES, 2)], random.choice([0, 0, 0, 1, 2, 3]))


def random_model(random, graph):
    has_setups, has_call_ins = random.random() < 0.5, random.random() < 0.4
    if has_setups:
        graph = (
            [n | {"setup": random_setup(random)} if n["type"] == "task" else n for n in graph[0]],
            graph[1],
        )
    graph = [n | {"batch": random_batch(random)} if n["type"] == "delay" else n for n in graph[0]], graph[1]
    agents = [
        {
            "id": name,
            "count": random.choice([0, 1, 1, 1, 1, 2, 3]),
            "overtime": random.random() < 0.3,
            "speed": random.choice([1, 1, 0.5]),
            "calendar": random.choice([None, None, *CALENDARS]),
            "serves": random.choice([None, {"segments": ["a"]}]),
            "call_in": random_call_ins(random) if has_call_ins else [],
        }
        for name in AGENTS
    ]
    arrivals = {
        "interarrival": random.choice([fixed(1), {"type": "exponential", "mean": HOUR}]),
        "weekly_profile": random.choice([None, [0, 1, 2] * 56]),
        "classes": {"big": 1, "small": 2},
        "segments": {"a": 1, "b": 1},
        "attributes": {"region": {"n": 1, "s": 2}},
        "examples": [{"quantity": 1}, {"quantity": 3, "rush": True}],
        "swing": random.choice([0, 0, 0.3]),
        "uncertainty": random.choice([0, 0, 0.1]),
        "due_after": random.choice([fixed(4), {"type": "uniform", "min": 0, "max": 9 * HOUR}]),
        "lost_after_due": random.choice([None, fixed(0), fixed(5)]),
        "value": {"type": "uniform", "min": 1, "max": 9},
        "profit_factors": {"early": 1.1, "due": 1, "late": 0.7, "final": 0.3, "lost": -0.1},
    }
    policy = {
        "sort_by": random_sequence(random),
        "same_setup": random.choice([None, {}, {"max_skips": 1}, {"max_wait": 2 * HOUR}]),
        "priority": random.sample(RULES, random.randint(1, 3)),
        "assignment": random.choice(["shortest_queue", "fastest_queue", "any", "designated", "first_free"]),
    }
    arrivals = random.choice([arrivals, arrivals, arrivals, None])
    return model(*graph, agents, calendars=CALENDARS, arrivals=arrivals, policy=policy)


def random_scenario(random):
    graph = random_graph(random)
    first = random_model(random, graph)
    earlier = Run(set_up(Scenario(random_model(random, graph), state(now=-8), 8 * HOUR)))
    earlier.advance_to(8 * HOUR)
    under_way = [
        OpenOrder(entry.order.model_copy(update={"id": f"old-{n}"}), entry.positions, entry.visits)
        for n, entry in enumerate(earlier.state().orders)
    ]
    fresh = [
        order(
            f"new-{n}",
            random.randint(-2, 4),
            due_at=5,
            lost_at=random.randint(5, 20),
            profit=random.randint(1, 3),
            attributes=random.choice([None, {"region": "w"}, {"quantity": 2, "rush": True}]),
        )
        for n in range(random.randint(0, 4))
    ]
    plan = {
        (entry.id, step.id): Assignment(random.choice(step.agents), at(random.randint(0, 5)))
        for entry in fresh
        for step in first.tasks
    }
    return Scenario(
        first,
        state(*under_way, *fresh, setups=earlier.state().setups),
        horizon=24 * HOUR,
        seed=random.randint(0, 99),
        later_models={
            at(random.randint(1, 20)): random_model(random, graph) for _ in range(random.randint(0, 2))
        },
        plan=random.choice([{}, {}, plan]),
        quoted=random.choice([None, "new-0"]),
        arrivals_until=random.choice([None, 10 * HOUR]),
    )


def with_random_stock(random, scenario):
    """In every other scenario, some tasks need stock, and the known orders compete for two products."""
    if random.random() < 0.5:
        return scenario
    fields = {
        node.id: {"needs_stock": random.random() < 0.4} if node.type == "task" else {"stock_share": 0.3}
        for node in scenario.model.nodes
        if node.type in ("task", "delay")
    }

    def marked(model):
        return model.replace(nodes=[node.model_copy(update=fields.get(node.id)) for node in model.nodes])

    def with_lines(entry):
        lines = [OrderLine(product=p, quantity=random.randint(1, 3)) for p in random.sample("xyz", 2)]
        return replace(entry, order=entry.order.model_copy(update={"lines": lines}))

    def sometimes():
        return random.choice([None, random_duration(random), random_duration(random)])

    def product(name):
        receipts = [
            {"quantity": 3, "expected_at": at(random.randint(-3, 9)), "delay": sometimes()} for _ in "123"
        ]
        return {
            "product": name,
            "on_hand": random.randint(0, 4),
            "receipts": receipts,
            "lead_time": sometimes(),
        }

    stock = Stock(StockPosition(as_of=at(-1), products=[product("x"), product("y")]))
    return replace(
        scenario,
        model=marked(scenario.model),
        later_models={start: marked(model) for start, model in scenario.later_models.items()},
        state=replace(scenario.state, orders=tuple(map(with_lines, scenario.state.orders)), stock=stock),
    )


def in_order(rows):
    return sorted(rows.tolist())


def test_traces_are_identical():
    outcomes = set()

    @settings(max_examples=250, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 2**32))
    @example(697)  # work under way calls in overtime, with nothing in a queue
    def check(number):
        setup = set_up(with_random_stock(random := Random(number), random_scenario(random)))
        compiled, stepwise = Kernel(setup, tracing=True).trace(3), Run(setup, 3).finish()
        assert in_order(compiled.stays) == in_order(stepwise.stays)
        assert in_order(compiled.exits) == in_order(stepwise.exits)
        assert np.allclose(compiled.totals.item(), stepwise.totals.item())
        outcomes.update(compiled.stays["outcome"])

    check()
    assert outcomes >= {PREEMPTED, MOVED, LOST, CANCELLED, SHORT}, "the random scenarios miss some rule"
