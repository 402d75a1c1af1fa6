"""An order passes a loop that it leaves with probability p on average 1 / p times."""

import pytest

from app.analysis import QuoteRequest, quote
from app.core.errors import InvalidInput
from app.process.checks.endless_loops import refuse_endless_loops
from tests.building import edge, fixed, gateway, model, path, state, task


def looping(leaving, hours=0, for_class=None):
    def way(target, usual, special):
        overrides = [{"when": {"class": "odd"}, "probability": special}] if for_class else []
        return edge("again?", target, usual, overrides=overrides)

    ways = way("end", leaving, for_class), way("check", 1 - leaving, 1 - (for_class or 0))
    nodes = [task("check", fixed(hours)), gateway("again?", "exclusive")]
    return model(nodes, [*path("start", "check", "again?"), *ways])


def nested(leaving):
    return model(
        [task("check", fixed(0)), gateway("inner", "exclusive"), gateway("outer", "exclusive")],
        [
            *path("start", "check", "inner"),
            *(edge("inner", "check", 1 - leaving), edge("inner", "outer", leaving)),
            *(edge("outer", "check", 1 - leaving), edge("outer", "end", leaving)),
        ],
    )


@pytest.mark.parametrize(
    "endless", [looping(1e-12), looping(1e-12, hours=1e-7), looping(0.5, for_class=1e-12), nested(1e-4)]
)
def test_a_loop_that_practically_never_ends_is_refused_by_node(endless):
    with pytest.raises(InvalidInput, match="node 'check' lies on a loop"):
        refuse_endless_loops(endless)


def test_a_loop_that_ends_or_lets_time_pass_is_simulated():
    assert refuse_endless_loops(looping(1e-12, hours=1)) is None
    assert refuse_endless_loops(nested(1e-2)) is None
    assert quote(looping(1e-3), state(), QuoteRequest(replications=2)).lead_time_seconds.mean == 0


def test_a_model_that_was_stored_with_such_a_loop_opens_and_its_quote_says_why_not():
    endless = looping(1e-12)
    stored = type(endless).model_validate_json(endless.model_dump_json())
    with pytest.raises(InvalidInput, match=r"'check'.*'again\?'"):
        quote(stored, state(), QuoteRequest())
