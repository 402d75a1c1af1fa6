import os
from datetime import timedelta

import numpy as np
import pytest

from app.services.sources import relearning
from tests.building import MONDAY


@pytest.fixture
def night(follower, folder):
    """`night(day, hours)` pulls that day's export, in which an order of day `d` takes about `hours(d)`."""
    follower.put(type="files", url=str(folder), tables={"orders": "orders.csv"}, relearn=True)

    def night(day, hours):
        rows, noise = ["order_id,ordered_at,shipped_at"], np.random.default_rng(1)
        for n in range(4 * day):
            placed = MONDAY + timedelta(hours=6 * n + noise.uniform(0, 5))
            shipped = placed + timedelta(hours=hours(n / 4) * noise.uniform(0.8, 1.2))
            rows.append(f"{n},{placed},{shipped if shipped < MONDAY + timedelta(day) else ''}")
        (folder / "orders.csv").write_text("\n".join(rows))
        os.utime(folder / "orders.csv", (day, day))
        job = follower.pull()["relearning_job_id"]
        return job and follower.run(job)

    return night


def slower(day):
    return 24 if day < 25 else 72


@pytest.mark.slow
def test_a_twin_follows_its_process_and_keeps_what_was_stated(follower, night):
    assert night(25, slower)["cause"] == "no_model"
    stated = {"finishing_activities": ["shipped_at"], "capacity": {"per_day": {"shipped_at": 50}}}
    version = follower.post("discoveries", json=stated)["model_version"]
    assert night(25, slower) is None
    # The old model's dates follow the change for a while, so a new one may need more to learn from.
    for day in range(50, 200, 30):
        found = night(day, slower)
        assert found["cause"] == ("drift" if day == 50 else "age")
        assert found["adopted"] == (found["new_loss_seconds"] <= 1.02 * found["old_loss_seconds"])
        if found["adopted"]:
            break
    assert follower.get("")["model_version"] == found["model_version"] == version + 1
    model = follower.get("model")
    assert (model["endings"]["finishing"], model["stated_capacity"]["per_day"]) == (
        ["shipped_at"],
        {"shipped_at": 50},
    )


def test_a_model_stays_while_it_fits_or_a_new_one_is_worse(follower, night, monkeypatch):
    night(25, lambda _: 24)
    assert night(28, lambda _: 24)["cause"] is None
    assert "Too few orders" in follower.post("relearnings", json={"max_age": "P1D"})["verdict"]
    monkeypatch.setattr(
        relearning, "_loss", lambda _, __, learning: {"none": 100, "discovered": 105}[learning]
    )
    found = night(65, lambda _: 24)
    assert (found["cause"], found["adopted"], follower.get("")["model_version"]) == ("age", False, 1)


def test_a_model_that_the_user_sent_stays(follower, night, monkeypatch):
    night(10, slower)
    edited = follower.get("model") | {"abandoned_after": 1e7}
    learn = relearning.discover_model

    def learn_while_one_is_sent(*arguments):
        follower.client.put(f"{follower.route}/model", json=edited).raise_for_status()
        return learn(*arguments)

    monkeypatch.setattr(relearning, "discover_model", learn_while_one_is_sent)
    monkeypatch.setattr(relearning, "_loss", lambda *_: 1)
    with pytest.raises(AssertionError, match="that one stays"):
        night(45, slower)
    assert not night(47, slower)["adopted"] and follower.get("model")["abandoned_after"] == 1e7
