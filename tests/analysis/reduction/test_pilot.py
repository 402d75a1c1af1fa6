import numpy as np

from app.analysis.reduction.pilot import are_negligible


def jitter(replications, orders):
    """A tenth of the samples are much later and a tenth much sooner, as with agents of differing speed."""
    return np.random.default_rng(0).choice([-0.3, 0, 0.3], (replications, orders), p=[0.1, 0.8, 0.1])


def test_shifts_both_ways_are_negligible_though_some_order_is_mostly_later():
    shifts = jitter(4, 1000)
    assert ((shifts > 0).sum(axis=0) > 2).any()
    assert are_negligible(shifts, 400)


def test_one_order_that_is_always_held_up_is_not():
    shifts = jitter(12, 1000)
    shifts[:, 7] = 0.5
    assert are_negligible(shifts, 400) is False


def test_a_small_surplus_of_later_samples_asks_for_more_and_a_large_one_decides():
    shifts = np.zeros((10, 12))
    np.fill_diagonal(shifts, [0.05] * 7 + [-0.05] * 3)
    assert are_negligible(shifts, 400) is None
    assert are_negligible(np.tile(shifts, (100, 1)), 1600) is False
