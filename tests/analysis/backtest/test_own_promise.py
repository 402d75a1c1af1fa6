from math import inf, nan

import numpy as np
import pytest

from app.analysis.backtest.own_promise import compare_promises, promise_verdict
from app.analysis.backtest.scores import Actuals
from tests.building import DAY

TOOK = np.arange(1.0, 101) * DAY
WATCHED = np.full(100, 200 * DAY)


def test_dates_that_know_each_order_are_sooner_at_the_same_share_kept():
    own = compare_promises(Actuals(TOOK, WATCHED), own=np.full(100, 90 * DAY), twin=2 * TOOK)
    assert (own.kept, own.twin_mean_seconds) == (0.9, pytest.approx(50.5 * DAY))
    assert promise_verdict(own).endswith("Kept as often, the twin's are 39.5 days sooner on average.")


def test_one_date_for_all_is_later_than_a_company_that_knows():
    own = compare_promises(Actuals(TOOK, WATCHED), own=TOOK, twin=np.full(100, DAY))
    assert (own.kept, own.twin_mean_seconds) == (1, pytest.approx(100 * DAY))
    assert "49.5 days later" in promise_verdict(own)


def test_only_promises_that_have_passed_count_and_an_open_order_breaks_its_own():
    took = np.where(TOOK > 80 * DAY, inf, TOOK)
    promised = np.array([nan] * 30 + [300 * DAY] * 30 + [90 * DAY] * 40)
    own = compare_promises(Actuals(took, WATCHED), promised, twin=np.full(100, DAY))
    assert (own.orders, own.kept, own.twin_mean_seconds) == (40, 0.5, pytest.approx(80 * DAY))
    assert compare_promises(Actuals(took, WATCHED), np.full(100, nan), TOOK) is None
