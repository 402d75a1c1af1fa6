"""A known process, and a log simulated from it."""

from functools import cache

from app.analysis import sample_history
from tests.building import OFFICE, at, delay, edge, exponential, gateway, model, path, task

NOW = at(24 * 210 + 12)


def lognormal(hours, std):
    return {"type": "lognormal", "mean": hours * 3600, "std": std * 3600}


def process(*, check_hours=0.5, rework=0.25, carrier_hours=30, gap_hours=5, with_delay=True):
    """Enter and check, perhaps again; pack and bill side by side; a carrier; and a confirmation."""
    carrier = [delay("carrier", lognormal(carrier_hours, carrier_hours / 3))] if with_delay else []
    return model(
        [
            task("enter", exponential(0.25), "ann", "bob"),
            task("check", lognormal(check_hours, check_hours / 4), "cat"),
            gateway("ok?", "exclusive"),
            task("amend", exponential(0.2), "ann", "bob"),
            gateway("split", "parallel"),
            task("pack", lognormal(0.6, 0.2), "dan"),
            task("bill", exponential(0.4), "eve"),
            gateway("merge", "parallel"),
            *carrier,
            task("confirm", lognormal(0.1, 0.02), "fay"),
        ],
        [
            *path("start", "enter", "check", "ok?"),
            edge("ok?", "amend", rework),
            edge("ok?", "split", 1 - rework),
            *path("amend", "check"),
            *path("split", "pack", "merge"),
            *path("split", "bill", "merge", *(node["id"] for node in carrier), "confirm", "end"),
        ],
        [{"id": name, "calendar": "office"} for name in ("ann", "bob", "cat", "dan", "eve")],
        calendars={"office": OFFICE},
        arrivals={"interarrival": exponential(gap_hours)},
    )


@cache
def history(**changes):
    """The log and the snapshot after 30 weeks."""
    return sample_history(process(**changes), until=NOW, days=210)
