"""Prints strategy decisions, backtests and the case study as tables."""

from app.cli.output.terminal import print_table, print_warnings
from app.strategy.backtest import Backtest
from app.strategy.decision import Decision, ProfitSplit
from app.strategy.rules import PAPER_NAMES
from app.strategy.semiconductor import Study

_SPLIT = ["Net profit", "Revenue", "Delivery", "Holding", "Backlog", "WIP"]
_WAYS = {"past": "chosen on the past", "future": "chosen on sampled futures", "random": "chosen at random"}


def print_decision(decision: Decision) -> None:
    print_warnings(decision.warnings)
    print_table(
        f"Strategies for period {decision.period}",
        ["Product", "Strategy", "Runner-up", "Margin", "Position", "Net profit"],
        (
            [p.product, p.strategy, p.runner_up, p.margin, p.inventory_position, p.profit.net]
            for p in decision.products
        ),
    )
    if orders := [
        [p.product, o.plant, o.quantity, o.due_period] for p in decision.products for o in p.orders
    ]:
        print_table("Orders to place", ["Product", "Plant", "Quantity", "Due"], orders)
    else:
        print("Order nothing in this period.")
    span = f"periods {decision.judged_from} to {decision.judged_to}"
    print_table(f"Simulated over {span}", _SPLIT, [_amounts(decision.profit)])
    gap = decision.optimality.gap
    rival = f"earns over {100 * gap:.3g}% more" if gap else "earns more"
    print(f"No other choice among the strategies compared {rival} in that simulation.")


def print_backtest(backtest: Backtest) -> None:
    print_warnings(backtest.warnings)
    print_table(
        f"Earned in periods {backtest.start_period} to {backtest.end_period}",
        ["Way", *_SPLIT],
        ([_WAYS.get(way.way, f"all {way.way}"), *_amounts(way.profit)] for way in backtest.ways),
    )


def print_study(study: Study) -> None:
    print_table(
        f"Strategies chosen in {study.decisions} decisions",
        ["Product", *PAPER_NAMES.values()],
        (
            [product, *(f"{shares[rule]:.0%}" if rule in shares else None for rule in PAPER_NAMES)]
            for product, shares in study.shares.items()
        ),
    )
    print(f"Realised net profit, as the mean of the replications: {study.net_profit:,.0f}")
    print(f"Mean shortfall of the genetic algorithm from the optimum: {study.genetic_gap:.4%}")


def _amounts(profit: ProfitSplit) -> list[str]:
    return [f"{amount:,.0f}" for amount in profit.model_dump().values()]
