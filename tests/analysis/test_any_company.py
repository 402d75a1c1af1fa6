"""Whatever a company's process, and however its system saves it, the quote is near the truth."""

from datetime import date, timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from app.analysis import QuoteRequest, learn, quote
from app.core.fields import DAY
from app.discovery import live_state
from app.formats import read_log
from tests.companies import PRECISIONS, SHAPES, Company, companies


def quoted(company, shape, precision):
    log = read_log(company.export(shape, precision)).log
    model = learn(log, as_of=log.newest).model
    state = live_state(model, log, as_of=log.newest)
    return quote(model, state, QuoteRequest(replications=300, quantiles=[0.5])), state


def near_the_median(company, precision, answer):
    """Between the true 30% and 70% quantiles, give or take a tenth and the part of a day that is unknown."""
    low, high = company.lead_time(precision, answer.released_at, [0.3, 0.7])
    slack = 0 if precision == "seconds" else 1
    return 0.9 * low - slack <= answer.lead_time_seconds.quantiles[0] / DAY <= 1.1 * high + slack


@settings(max_examples=12, derandomize=True, deadline=None)
@given(companies, st.sampled_from(SHAPES), st.sampled_from(PRECISIONS))
def test_the_median_quote_is_near_the_true_one(company, shape, precision):
    answer, _ = quoted(company, shape, precision)
    assert near_the_median(company, precision, answer)


def test_a_short_log_that_is_still_filling_is_not_quoted_late():
    company = Company((3,), spread=0.2, span=2, rests=False)
    assert near_the_median(company, "seconds", quoted(company, "event log", "seconds")[0])


def test_a_few_dates_that_run_backwards_make_no_parallel_branches():
    company = Company((1, 3, 2), orders=200)
    rows = company.export("event log", "dates").decode().splitlines()
    early = {f"SO-{number}" for number in range(0, 200, 25)}
    approved = {row.split(",")[0]: row.split(",")[-1] for row in rows if ",Approved," in row}
    for index, (order, step, user, _) in enumerate(row.split(",") for row in rows):
        if order in early and step == "Picked":
            rows[index] = f"{order},{step},{user},{date.fromisoformat(approved[order]) - timedelta(days=1)}"
    log = read_log("\n".join(rows).encode()).log
    report = learn(log, as_of=log.newest).report
    assert report.parallel_blocks == 0
    assert report.open_orders == sum(len(steps) < 4 for steps in company.history("dates").values())
