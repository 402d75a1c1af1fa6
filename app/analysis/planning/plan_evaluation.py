"""Evaluates a plan against the policy and the simple rules, with random durations, routes and arrivals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import inf, nan
from typing import Literal, NamedTuple

import numpy as np

from app.analysis.scenarios.horizon import patient_horizon
from app.core.compilation import Floats
from app.core.fields import Document
from app.core.random_numbers import key_of
from app.core.statistics import Estimate, estimate
from app.process.model import Model, Policy, PriorityRule, SameSetup
from app.process.state import State
from app.scheduling import Budget
from app.simulation import Kernel, Plan, Scenario, Trace, set_up
from app.simulation.tables import DONE

Advice = Literal["adopt", "keep_plan", "keep_policy", "switch_rule"]

_FEWEST_REPLICATIONS = 5
_ROUNDING = 1e-9


class Prospects(Document):
    profit: Estimate
    on_time_share: Estimate
    """Of the orders with a due date. Where no order has one, it is 1 with no `samples`."""
    lead_time_seconds: Estimate
    """The mean time from release until an order is delivered or lost."""
    tardiness_seconds: Estimate | None = None
    """The mean time past the due date, in which an order on time counts as zero."""


class RuleProspects(Prospects):
    """A simple dispatching rule in place of the policy, with no plan."""

    name: str
    policy: Policy


class Outlook(Document):
    """The plan evaluated by simulation, beside the policy and the simple rules.

    It covers the open orders and those that arrive while the plan runs, each followed until it leaves.
    """

    replications: int
    plan: Prospects
    policy: Prospects
    adopted_plan: Prospects | None = None
    """The plan that is being followed, if there is one."""
    rules: tuple[RuleProspects, ...] = ()
    """Those that differ from the policy, the best first."""
    advised_rule: RuleProspects | None = None
    """The best of them, if it beats the policy and endangers no promise. It should become the policy."""
    plan_with_rule: Prospects | None = None
    """The plan, with `advised_rule` for the work that it does not name."""
    plan_can_stand_in: bool = False
    """While the policy stays, the plan beats it too, and does no worse than `advised_rule` would."""
    gain: Prospects
    """The plan minus the policy, paired by replication on common random numbers."""
    advice: Advice
    reason: str


class _Runs(NamedTuple):
    profit: Floats
    on_time_share: Floats
    lead_time_seconds: Floats
    tardiness_seconds: Floats

    def less(self, other: "_Runs") -> "_Runs":
        return _Runs(*np.subtract(self, other))

    def prospects(self, undated: float = 1) -> Prospects:
        dated = self.on_time_share[~np.isnan(self.on_time_share)]
        return Prospects(
            profit=estimate(self.profit),
            on_time_share=estimate(dated) if len(dated) else Estimate.around(undated, 0, 0),
            lead_time_seconds=estimate(self.lead_time_seconds),
            tardiness_seconds=estimate(self.tardiness_seconds),
        )

    @property
    def merit(self) -> tuple[float, ...]:
        """Higher is better. It is rounded, so that the order of adding up breaks no tie."""
        profit, on_time, lead_time, tardiness = np.nan_to_num(self).mean(axis=1)
        return tuple(float(f"{mean:.9g}") for mean in (profit, on_time, -tardiness, -lead_time))


def simple_rules(model: Model, state: State) -> dict[str, Policy]:
    """By name, the rules that apply to these orders and differ from the policy. They keep its assignment."""
    plain = Policy(assignment=model.policy.assignment, segments=model.policy.segments)
    is_dated = any(e.order.due_at for e in state.orders) or bool(model.arrivals and model.arrivals.due_after)
    in_turn: dict[str, PriorityRule] = {"first come, first served": "fifo"}
    in_turn |= {"earliest due date": "due_date"} if is_dated else {}
    rules = {name: plain.model_copy(update={"priority": (rule,)}) for name, rule in in_turn.items()}
    for name, rule in list(rules.items()) if model.setups else ():
        rules[f"same setup, then {name}"] = rule.model_copy(update={"same_setup": SameSetup()})
    rules["shortest first"] = plain.model_copy(update={"priority": ("shortest_remaining",)})
    return {name: rule for name, rule in rules.items() if rule != model.policy}


def best_of(
    plans: Sequence[Plan], model: Model, state: State, *, seed: int, until: float, budget: Budget
) -> int:
    """The index of the plan that does best in simulation, or of the first of equals.

    It has random numbers of its own, so that the winner's luck does not carry over to `evaluate_plan`.
    """
    base = _scenario(model, state, key_of(f"choice {seed}") % 2**62, until)
    merits = [runs.merit for runs in _simulate((replace(base, plan=plan) for plan in plans), budget)]
    return merits.index(max(merits))


def evaluate_plan(
    plan: Plan,
    adopted: Plan,
    model: Model,
    state: State,
    *,
    seed: int,
    until: float,
    budget: Budget,
    policy: Plan | None = None,
    is_allowed: Callable[[Policy], bool] = lambda _: True,
) -> Outlook:
    """Simulates `plan`, the policy, the simple rules and any `adopted` plan alike, and advises on one.

    The plan ends after `until` seconds. The budget's iterations are replications. `policy` holds the work
    that goes first even without a plan. A rule is a rival only if it `is_allowed`.
    """
    base, rules = replace(_scenario(model, state, seed, until), plan=policy or {}), simple_rules(model, state)
    courses = {"plan": replace(base, plan=plan), "policy": base}
    courses |= {"adopted_plan": replace(base, plan=adopted)} if adopted else {}
    courses |= {name: replace(base, model=model.replace(policy=rule)) for name, rule in rules.items()}
    share = budget.part(len(courses) / (len(courses) + 1))
    runs = dict(zip(courses, _simulate(courses.values(), share), strict=True))
    count, ranked = len(runs["plan"].profit), sorted(rules, key=lambda name: runs[name].merit, reverse=True)
    better = (name for name in ranked if runs[name].merit > runs["policy"].merit)
    rival = next((name for name in better if is_allowed(rules[name])), None)
    advised = rival if rival and _advantage(runs[rival], runs["policy"]) else None
    if advised:
        together = replace(courses[advised], plan=plan)
        [runs["plan_with_rule"]] = _simulate(
            [together], Budget(iterations=count, progress=lambda _: budget.report())
        )
    advice, reason = _advice(runs, rival, advised)
    listed = {n: RuleProspects(name=n, policy=rules[n], **dict(runs[n].prospects())) for n in ranked}
    return Outlook(
        replications=count,
        **{name: own.prospects() for name, own in runs.items() if name not in rules},
        rules=tuple(listed.values()),
        advised_rule=listed.get(advised or ""),
        plan_can_stand_in=bool(
            advised and runs["plan"].merit >= runs[advised].merit and _advantage(runs["plan"], runs["policy"])
        ),
        gain=runs["plan"].less(runs["policy"]).prospects(undated=0),
        advice=advice,
        reason=reason,
    )


def _scenario(model: Model, state: State, seed: int, until: float) -> Scenario:
    until = min(until, _turnover(model, state))
    return Scenario(model, state, until + patient_horizon(model, state), seed, arrivals_until=until)


def _turnover(model: Model, state: State) -> float:
    """By when new orders far outnumber the open ones. A few stragglers hardly matter to later orders."""
    arrivals = model.arrivals
    if arrivals is None or not arrivals.demand_factor:
        return inf
    return (100 + 2 * len(state.orders)) * arrivals.interarrival.mean / arrivals.demand_factor


def _simulate(scenarios: Iterable[Scenario], budget: Budget) -> list[_Runs]:
    kernels, scores = [Kernel(set_up(scenario), tracing=True) for scenario in scenarios], []
    for replication in range(budget.iterations or _FEWEST_REPLICATIONS):
        if not budget.left() and replication >= _FEWEST_REPLICATIONS:
            break
        scores.append([_score(kernel.trace(replication)) for kernel in kernels])
    return [_Runs(*own) for own in np.transpose(scores, (1, 2, 0))]


def _score(trace: Trace) -> tuple[float, float, float, float]:
    exits, count = trace.exits, max(len(trace.exits), 1)
    overrun, dated = exits["ended_at"] - exits["due_at"], np.count_nonzero(exits["due_at"] < inf)
    on_time = np.count_nonzero((exits["outcome"] == DONE) & (overrun <= 0) & (overrun > -inf))
    lead_time = (exits["ended_at"] - exits["released_at"]).sum() / count
    tardiness = np.maximum(overrun, 0).sum() / max(dated, 1)
    return trace.totals["profit"], on_time / dated if dated else nan, lead_time, tardiness


def _advice(runs: dict[str, _Runs], rival: str | None, advised: str | None) -> tuple[Advice, str]:
    """`rival` is the best rule if it seems better than the policy, and `advised` if it clearly is."""
    plan, policy, adopted = runs["plan"], runs["policy"], runs.get("adopted_plan")
    advantage = _advantage(plan, policy)
    wins = advantage and (not rival or _advantage(runs.get("plan_with_rule", plan), runs[rival]))
    if (
        adopted
        and _advantage(adopted, policy)
        and (_advantage(adopted, plan) if wins else not (advised and _advantage(runs[advised], adopted)))
    ):
        return (
            "keep_plan",
            "Keep the adopted plan: it beats the policy, and neither this plan nor a rule does better.",
        )
    if wins and advised:
        return "adopt", (
            f"Adopt the plan, and serve new orders by the rule '{advised}': the plan {advantage} than the "
            "policy does, and the two together beat that rule alone."
        )
    if wins:
        return (
            "adopt",
            f"Adopt the plan: it {advantage} than the policy does, and no simple rule can replace it.",
        )
    if advised:
        return "switch_rule", (
            f"Switch to the rule '{advised}': it {_advantage(runs[advised], policy)} than the policy does, "
            "and the plan is not clearly better."
        )
    if shortfall := _advantage(policy, plan):
        return "keep_policy", f"Keep the policy: the plan is worse, as the policy {shortfall}."
    than = f" than the rule '{rival}'" if advantage else ""
    return (
        "keep_policy",
        f"Keep the policy: once chance is allowed for, the plan is not clearly better{than}.",
    )


def _advantage(runs: _Runs, rival: _Runs) -> str | None:
    """In words, how the runs significantly beat the rival's.

    Service counts only where profit is the same, and each measure of it only if those before are no worse.
    """
    if len(runs.profit) < 2:
        return None  # one replication cannot tell a gain from chance
    gain = runs.less(rival).prospects(undated=0)
    if not np.allclose(runs.profit, rival.profit, rtol=_ROUNDING):
        return f"earns about {gain.profit.mean:,.2f} more" if gain.profit.low > 0 else None
    on_time, tardiness = gain.on_time_share, estimate(runs.tardiness_seconds - rival.tardiness_seconds)
    if on_time.has_interval and on_time.low > _ROUNDING:
        return "delivers more orders on time"
    if on_time.mean < -_ROUNDING or tardiness.mean > 1:
        return None
    if tardiness.high < -1:
        return "delivers late orders sooner"
    return "delivers sooner" if gain.lead_time_seconds.high < -1 else None
