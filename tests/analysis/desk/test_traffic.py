import polars as pl

from app.analysis.desk.traffic import process_map
from app.process.log import EVENT_SCHEMA, Log, order_table
from tests.building import HOUR, at, fixed, model, order, task


def test_steps_are_counted_with_the_wait_since_the_event_before():
    steps = [
        *(("a", "Pick", 1, 2), ("a", "Pack", 5, 6), ("b", "Pick", 3, 4), ("b", "Pack", 5, 7)),
        *(("old", "Pick", -9, -8), ("old", "Pack", 0, 1), ("a", "Pack", 20, 21)),
    ]
    rows = [(name, step, None, at(start), at(end), None) for name, step, start, end in steps]
    log = Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table([order("a")]))
    process = model([task("pick", fixed(1)) | {"name": "Pick"}, task("Pack", fixed(1))])
    found = process_map(process, log, at(0), at(10), "UTC")
    assert [(s.node, s.orders, s.mean_wait_seconds / HOUR) for s in found.steps] == [
        ("Pack", 3, (3 + 1 + 8) / 3),
        ("pick", 2, 1),  # only one of them has a release to wait from
    ]
    assert [(path.source, path.target, path.visits) for path in found.paths] == [("Pick", "Pack", 3)]
