"""Manufacturing strategy selection: the paper's semiconductor study, and a large range of products.

The study is ten replications of 24 decisions in closed loop, with the paper's five rules and its genetic
algorithm. `ga_gap` is that algorithm's mean shortfall from the optimum, as a share (target: 0.001), and
`study_seconds` includes finding every optimum (target: 10). `table2_*` gives how often each rule was chosen:
as printed, as found here, and with one assumption changed at a time.
docs/background/strategy-rules.md says why they differ.

`profit_*` is the net profit realised in periods 13 to 36, as the mean of the replications. The best single
rule is picked with hindsight. A lead over it comes with the 95% interval of the paired differences.
`profit_net_rules` is that of the default settings, which choose among the net rules on past demand.

`large_*` is 1,000 products over 104 periods, from CSV to the decision (targets: 30 s and 1,000 MB). The
memory is the peak of the whole process. Compilation is left out of all times.
"""

import resource
import sys
from time import perf_counter

import numpy as np

from app.strategy.backtest import BacktestRequest, backtest, closed_loop, search_on
from app.strategy.data import PlanningData
from app.strategy.decision import DecisionRequest, decide
from app.strategy.history import History, history_of
from app.strategy.merging import merge
from app.strategy.rules import PAPER_NAMES
from app.strategy.semiconductor import PAPER_SETTINGS, WARM_UP, Case, Study, run_study, semiconductor_data
from app.strategy.settings import StrategySettings
from app.strategy.simulation import net
from app.strategy.tables import read_planning_data
from benchmarks import Figures

_REPLICATIONS = 10
_TABLE_2 = {
    "P1": "MTS4 96%, MTS1 4%",
    "P2": "MTS4 95%, MTS1 5%",
    "P3": "MTS3 98%, MTS1 2%",
    "P4": "MTS3 100%",
    "P5": "MTS3 100%",
    "P6": "MTS3 100%",
    "P7": "MTO 100%",
    "P8": "MTO 98%, MTS3 2%",
}


def run() -> Figures:
    run_study(1)  # compiles
    return _large_range() | _study() | _realised_profits()


def _study() -> Figures:
    started = perf_counter()
    study = run_study(_REPLICATIONS)
    figures: Figures = {
        "study_seconds": perf_counter() - started,
        "decisions": study.decisions,
        "decisions_with_proven_optimum": study.proven,
        "ga_gap": study.genetic_gap,
    }
    variants = {
        "cap_per_order": run_study(settings=PAPER_SETTINGS.model_copy(update={"capacity": "per_order"})),
        "exact_estimates": run_study(case=Case(estimate_error=0)),
        "steady_opening": run_study(case=Case(opening="steady")),
        "first_period_orders": run_study(case=Case(first_period_orders=True)),
        "first_period_exact": run_study(case=Case(first_period_orders=True, estimate_error=0)),
    }
    for product, printed in _TABLE_2.items():
        figures[f"table2_{product}_paper"] = printed
        figures[f"table2_{product}"] = _shares(study, product)
        figures |= {f"table2_{product}_{name}": _shares(other, product) for name, other in variants.items()}
    return figures


def _shares(study: Study, product: str) -> str:
    return ", ".join(f"{PAPER_NAMES[rule]} {share:.0%}" for rule, share in study.shares[product].items())


def _realised_profits() -> Figures:
    """Periods 13 to 36. In a replication, every way starts from the same stock and meets the same demand."""
    runs, net_profits = [], []
    for replication in range(_REPLICATIONS):
        request = BacktestRequest(
            **PAPER_SETTINGS.model_dump() | {"seed": replication}, start_period=WARM_UP + 1
        )
        history = history_of(semiconductor_data(replication))
        runs.append({way.way: way.profit.net for way in backtest(history, request).ways})
        net_profits.append(_profit_of_net_rules(history, StrategySettings(seed=replication)))
    profits = {way: np.array([run[way] for run in runs]) for way in runs[0]}
    best = max(PAPER_NAMES, key=lambda rule: profits[rule].mean())
    figures: Figures = {
        "best_single_rule": PAPER_NAMES[best],
        "profit_net_rules": float(np.mean(net_profits)),
    }
    for name, way in (("all_mto", "mto"), ("best_single_rule", best), ("random", "random")):
        figures[f"profit_{name}"] = float(profits[way].mean())  # type: ignore[index]
    for basis in ("past", "future"):
        lead = profits[basis] - profits[best]
        figures[f"profit_chosen_on_{basis}"] = float(profits[basis].mean())
        figures[f"lead_of_{basis}_over_best_rule"] = f"{lead.mean():,.0f} ± {_half_interval(lead):,.0f}"
    return figures


def _profit_of_net_rules(history: History, settings: StrategySettings) -> float:
    span = range(WARM_UP, history.periods)
    steps = closed_loop(history, span, lambda known: search_on(known, "past", settings).choice, settings)
    return float(sum(net(step.money).sum() for step in steps))


def _half_interval(differences: np.ndarray) -> float:
    student_95_percent = 2.262  # nine degrees of freedom
    return float(student_95_percent * differences.std(ddof=1) / np.sqrt(len(differences)))


def _large_range(products: int = 1000, periods: int = 104) -> Figures:
    """From CSV to the decision, with plants 95% busy on average, so that products compete for them."""
    master, table = _large_tables(products, periods)
    started = perf_counter()
    data = merge(merge(PlanningData(), master).data, read_planning_data(table).data).data
    decision = decide(history_of(data), DecisionRequest())
    seconds = perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "large_seconds": seconds,
        "large_peak_mb": peak / 1e6,
        "large_gap_at_most": decision.optimality.gap,
        "large_ga_gap_at_most": decision.optimality.genetic_gap,
        "large_products_with_a_better_switch": sum((row.margin or 0) < 0 for row in decision.products),
    }


def _large_tables(products: int, periods: int) -> tuple[PlanningData, bytes]:
    random, time = np.random.default_rng(0), np.arange(periods)
    base, growth, swing, phase = random.random((4, products, 1))
    expected = (50 + 950 * base) * (1 + (growth - 0.4) * time / periods)
    expected *= 1 + 0.3 * swing * np.cos(2 * np.pi * (time / 52 + phase))
    demand, estimate = random.gamma(25, expected / 25, (2, products, periods)).round()
    capacity = demand.sum(axis=0).mean() / 0.95
    master = {
        "products": [
            {"product": f"P{n}", "price": price} for n, price in enumerate(random.uniform(5, 50, products))
        ],
        "plants": [
            {"plant": f"Plant {n}", "capacity": share * capacity, "lead_time": lead_time}
            for n, (share, lead_time) in enumerate(((0.3, 1), (0.3, 2), (0.4, 3)))
        ],
    }
    lines = (
        f"P{n},{t + 1},{demand[n, t]},{estimate[n, t]},0,0,{2 * demand[n, t]}"
        for n in range(products)
        for t in time
    )
    table = "\n".join(("product,period,demand,estimate,inventory,backlog,wip", *lines))
    return PlanningData.model_validate(master), table.encode()
