"""A single quote in full: the date, why it is so, what expediting would give, and whom it would hold up."""

from dataclasses import replace

from app.analysis.desk.breakdown import breakdown_of
from app.analysis.desk.influences import attribute_effects
from app.analysis.prediction.dates import as_simulated, predict
from app.analysis.prediction.days import release_as_logged
from app.analysis.promises.answers import NEW_ORDER, PastOrders, quotes_from, scenario_with
from app.analysis.promises.documents import Expediting, Promise, Quote, QuoteRequest
from app.analysis.promises.risks import completion_samples
from app.analysis.promises.standing import EndangeredPromise, Standing, endangered, listed
from app.analysis.scenarios.builder import Versions, with_expedited
from app.core.progress import Progress
from app.process.model import Model
from app.process.state import State
from app.simulation import Plan, Scenario

_REPLICATIONS_FOR_OTHERS = 400


def quote(
    model: Model,
    state: State,
    request: QuoteRequest,
    past: PastOrders | None = None,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
    versions: Versions | None = None,
    standing: Standing | None = None,
) -> Quote:
    """Simulates the order among the open ones, and returns a promise date, lead-time quantiles and reasons.

    `past` adds a baseline from history, `plan` is the adopted plan, `versions` holds the model versions that
    the request's changes name, and `standing` the promises that were made to the open orders.
    """
    name, standing = request.order.id or NEW_ORDER, standing or {}
    asked, known = {name: request.order}, {entry.order.id for entry in state.orders}

    def quoted_in(scenario: Scenario, *, explain: bool) -> Quote:
        prediction = predict(scenario, request.sampling, progress)
        [answer] = quotes_from(prediction, scenario, asked, request, past, known=known, standing=standing)
        if not explain:
            return answer
        (entry,), samples = scenario.watched, prediction.samples
        mean, times = answer.lead_time_seconds.mean, samples.completions[:, 0]
        age = (
            state.as_of - release_as_logged(entry.order.released_at, scenario.model, state.timezone)
        ).total_seconds()
        effects = attribute_effects(as_simulated(scenario), entry, times, mean - max(age, 0))
        why = breakdown_of(samples, prediction.times[:, 0], mean=mean, age=age, attributes=effects)
        return answer.model_copy(update={"breakdown": why})

    def harmed(before: Scenario, after: Scenario) -> tuple[EndangeredPromise, ...]:
        others = [e.order.id for e in before.state.orders if e.order.id in standing and e.order.id != name]
        count = min(request.replications, _REPLICATIONS_FOR_OTHERS)
        was, now = (completion_samples(each, others, count, progress) for each in (before, after))
        return endangered(standing, was, now, state.as_of)

    scenario = scenario_with(asked, model, state, request, plan, versions)
    adopts = request.expedite == "adopt"
    answer = quoted_in(scenario, explain=request.explain and not adopts)
    if adopts or request.expedite == "compare" or (request.expedite is None and request.requested_at):
        rushed = replace(scenario, plan=with_expedited(scenario.plan, {name: state.as_of}, scenario.model))
        rush = quoted_in(rushed, explain=request.explain and adopts)
        expediting = Expediting(
            **{field: getattr(rush, field) for field in (*Promise.model_fields, "requested")},
            saves_seconds=answer.lead_time_seconds.mean - rush.lead_time_seconds.mean,
            endangered=harmed(scenario, rushed),
        )
        answer = (rush if adopts else answer).model_copy(update={"expediting": expediting})
        scenario = rushed if adopts else scenario
    if standing and (adopts or (request.commit and _may_overtake(scenario, name))):
        without = scenario_with({}, model, state, request, plan, versions)
        if promises := harmed(without, scenario):
            warnings = (*answer.warnings, f"The order endangers {listed(promises)}.")
            answer = answer.model_copy(update={"endangered": promises, "warnings": warnings})
    return answer


def _may_overtake(scenario: Scenario, name: str) -> bool:
    """Where orders are served in turn, a new one holds up only those that are released after it."""
    policy = scenario.model.policy
    in_turn = policy.rules <= {"fifo", "oldest"} and not (policy.rankings or policy.same_setup)
    releases = {entry.order.id: entry.order.released_at for entry in scenario.state.orders}
    return not in_turn or releases[name] < max(releases.values())
