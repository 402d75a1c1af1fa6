"""A short run of the accuracy benchmark: 90% dates hold, whatever the backlog, and beat past lead times."""

import numpy as np
import polars as pl
import pytest

from app.analysis.backtest.scores import Actuals
from benchmarks.accuracy import kept_by_backlog, predictions
from benchmarks.cuts import LEVELS, data_set
from benchmarks.data import NoData

pytestmark = pytest.mark.slow

REAL = {"olist": 5, "sepsis": 4, "bpic2012": 2, "recycling-carts": 3}
COMPANIES = dict.fromkeys(("surge-1", "vacancy-2", "steady-1", "steady-2"), 12)


@pytest.mark.parametrize("cuts", [REAL, COMPANIES], ids=["real", "companies"])
def test_dates_are_kept_as_promised_and_beat_history(cuts):
    kept, by_backlog, ratios = [], [], []
    for name, count in cuts.items():
        try:
            data = data_set(name)
        except NoData as reason:
            pytest.skip(str(reason))
        rows = pl.concat(
            data.questions(cut).join(predictions(data, cut, 100, 4), on=["order_id", "is_new"])
            for cut in data.cuts(count)
        )
        for own in rows.partition_by("is_new"):
            truth = Actuals(*own["took", "watched"].to_numpy().T)
            twin, history = (
                truth.losses(own[name].to_numpy(), LEVELS).mean() for name in ("twin", "kaplan_meier")
            )
            kept.append(truth.coverage(own["twin"].to_numpy())[LEVELS.tolist().index(0.9)])
            by_backlog.append(list(kept_by_backlog(own).values()))
            ratios.append(twin / history)
    assert 0.86 <= np.mean(kept) <= 0.94
    assert (np.nanmean(np.array(by_backlog, float), axis=0) >= 0.82).all()
    assert np.mean(ratios) < 0.95
