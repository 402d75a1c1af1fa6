from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from app.core.cancellation import Cancelled, Control, controlled_by
from app.core.memo import Memo, Same, same_items


def test_the_values_used_last_are_kept():
    memo, computed = Memo(2), []
    for key in "abacab":
        assert memo.get([key], lambda key=key: computed.append(key) or key.upper()) == key.upper()
    assert computed == list("abcb")


def test_equal_values_are_not_the_same():
    one, other = [1], [1]
    assert Same(one) == Same(one) != Same(other)
    assert same_items([one]) == same_items([one]) != same_items([other])


@pytest.mark.parametrize("fails", [False, True])
def test_a_second_caller_waits_for_the_first_and_takes_over_if_that_fails(fails):
    memo, began, may_end = Memo(1), Event(), Event()

    def first():
        began.set()
        may_end.wait()
        if fails:
            raise Cancelled
        return "first"

    with ThreadPoolExecutor(2) as pool:
        pool.submit(memo.get, "key", first)
        began.wait()
        second = pool.submit(memo.get, "key", lambda: "second")
        unwanted = Control()
        unwanted.cancelled.set()
        try:
            with controlled_by(unwanted), pytest.raises(Cancelled):
                memo.get("key", lambda: "third")
            assert not second.done()
        finally:
            may_end.set()
        assert second.result() == ("second" if fails else "first")
