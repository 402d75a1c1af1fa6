from math import log, log1p, sqrt

import numpy as np
import pytest
from scipy import stats

from app.process import distributions as dist
from app.process.sampling import DistributionTable, draw, draw_remainder, survival

SIGMA = sqrt(log1p(0.7**2))
PEERS = [
    (dist.Exponential(mean=100), stats.expon(scale=100)),
    (dist.Normal(mean=100, std=10), stats.norm(100, 10)),
    (dist.Lognormal(mean=100, std=70), stats.lognorm(SIGMA, scale=np.exp(log(100) - SIGMA**2 / 2))),
    (dist.Gamma(mean=100, std=50), stats.gamma(4, scale=25)),
    (dist.Uniform(min=20, max=180), stats.uniform(20, 160)),
    (dist.Triangular(min=20, mode=60, max=180), stats.triang(0.25, 20, 160)),
]
TAILS = [0.999, 0.9, 0.5, 0.1, 0.001]


def law_of(distribution):
    laws = DistributionTable()
    laws.add(distribution)
    rows, values = laws.arrays()
    return rows[0], values


@pytest.mark.parametrize(("distribution", "peer"), PEERS, ids=[entry.type for entry, _ in PEERS])
def test_draws_survival_and_remainders_agree_with_scipy(distribution, peer):
    law = law_of(distribution)
    assert [draw(*law, tail) for tail in TAILS] == pytest.approx(peer.isf(TAILS), rel=1e-3)
    assert [survival(*law, time) for time in peer.isf(TAILS)] == pytest.approx(TAILS, rel=1e-2)
    assert draw_remainder(*law, 110, 0.5) == pytest.approx(peer.isf(peer.sf(110) / 2) - 110, rel=1e-2)


@pytest.mark.parametrize("family", [dist.Normal, dist.Lognormal, dist.Gamma])
@pytest.mark.parametrize("variation", [0.3, 0.7, 1.2])
def test_no_draw_is_negative_and_the_mean_is_that_of_the_draws(family, variation):
    law = law_of(family(mean=100, std=100 * variation))
    draws = np.array([draw(*law, tail) for tail in (np.arange(3000) + 0.5) / 3000])
    assert draws.min() >= 0
    assert draws.mean() == pytest.approx(100, rel=0.01)
    assert draws.std() == pytest.approx(100 * variation, rel=0.05)


def test_each_empirical_value_is_as_likely_as_the_next():
    law = law_of(dist.Empirical(values=(5, 1, 3)))
    assert [draw(*law, tail) for tail in (np.arange(6) + 0.5) / 6] == [5, 5, 3, 3, 1, 1]
