import pytest

from tests.building import edge, fixed, gateway, model, path, task

A, B, C = (task(name, fixed(1)) for name in "abc")
CHOICE, SPLIT = gateway("choice", "exclusive"), gateway("split", "parallel")


def two_ways(opener, closer, *probabilities):
    first, second = probabilities or (None, None)
    ways = [edge(opener["id"], "a", first), edge(opener["id"], "b", second)]
    merge = gateway("merge", closer)
    return [opener, A, B, merge, C], [
        *path("start", opener["id"]),
        *ways,
        *path("a", "merge"),
        *path("b", "merge", "c", "end"),
    ]


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        ([A, B], [*path("start", "a", "end"), *path("b", "end")], "'b' is unreachable"),
        (
            [A, CHOICE],
            [*path("start", "a", "choice"), edge("choice", "a", 1), edge("choice", "end", 0)],
            "'a' lies on a loop with no exit",
        ),
        (*two_ways(CHOICE, "parallel", 0.5, 0.5), "'merge' can deadlock"),
        (*two_ways(SPLIT, "exclusive"), "run into 'merge' without waiting"),
        (*two_ways(CHOICE, "exclusive", 0.5, 0.6), "gateway 'choice' add up to 1.1"),
        (*two_ways(CHOICE, "exclusive", 0.5, None), "'choice' to 'b' needs a probability"),
        ([A | {"agents": []}], None, "task 'a' has no agent"),
        ([A], [*path("start", "a", "end"), edge("a", "ned")], "'ned'"),
        ([A, A], path("start", "a", "end"), "'a' is defined 2 times"),
        ([A, B], [*path("start", "a", "b", "end"), edge("a", "end")], "task 'a' has 2 edges out"),
    ],
)
def test_a_model_that_cannot_run_is_refused_by_node(nodes, edges, message):
    with pytest.raises(ValueError, match=message):
        model(nodes, edges)


def test_an_override_must_keep_the_probabilities_whole():
    nodes, edges = two_ways(CHOICE, "exclusive", 0.5, 0.5)
    edges[1]["overrides"] = [{"when": {"class": "rush"}, "probability": 0.9}]
    with pytest.raises(ValueError, match=r"add up to 1\.4, not 1 for class 'rush'"):
        model(nodes, edges)


@pytest.mark.parametrize(
    ("opener", "closer", "shares"), [(SPLIT, "parallel", ()), (CHOICE, "exclusive", (0.3, 0.7))]
)
def test_matching_gateways_are_accepted(opener, closer, shares):
    assert len(model(*two_ways(opener, closer, *shares)).tasks) == 3
