"""Prints a schedule as tables."""

from app.analysis.planning.plan_evaluation import Outlook, Prospects
from app.analysis.planning.schedule import Schedule
from app.cli.output.quote import print_promises
from app.cli.output.terminal import duration, instant, print_table, print_warnings

_TASKS_SHOWN = 40


def print_schedule(schedule: Schedule, timezone: str = "UTC") -> None:
    print_warnings(schedule.warnings)
    print_table(
        f"{len(schedule.orders):,} orders open on {instant(schedule.as_of, timezone)}",
        ["Order", "Done", "Due", "Profit"],
        (
            [
                order.id,
                instant(order.completion_at, timezone) if order.completion_at else "given up",
                instant(order.due_at, timezone),
                order.profit,
            ]
            for order in schedule.orders
        ),
    )
    shown = schedule.tasks[:_TASKS_SHOWN]
    print_table(
        "Tasks" if shown == schedule.tasks else f"The first {len(shown)} of {len(schedule.tasks):,} tasks",
        ["Start", "End", "Agent", "Order", "Task"],
        (
            [instant(t.start_at, timezone), instant(t.end_at, timezone), t.agent, t.order_id, t.task]
            for t in shown
        ),
    )
    proof = "proved to be the best" if schedule.optimal else f"no plan earns over {schedule.bound:,.2f}"
    print(f"Planned profit: {schedule.profit:,.2f} ({proof})")
    if schedule.influence_share is not None:
        print(f"A schedule can influence {schedule.influence_share:.0%} of these orders' remaining time.")
    print_promises("Promises that fall", schedule.broken_promises, timezone)
    if schedule.outlook:
        _print_outlook(schedule.outlook)


def _print_outlook(outlook: Outlook) -> None:
    def row(name: str, prospects: Prospects) -> list[object]:
        on_time = f"{prospects.on_time_share.mean:.1%}" if prospects.on_time_share.samples else None
        return [name, prospects.profit.mean, on_time, duration(prospects.lead_time_seconds.mean)]

    courses = {
        "This plan": outlook.plan,
        "The adopted plan": outlook.adopted_plan,
        "The policy": outlook.policy,
        **{rule.name.capitalize(): rule for rule in outlook.rules},
        "This plan and the best rule": outlook.plan_with_rule,
    }
    print_table(
        f"Expected over {outlook.replications:,} runs, new orders included",
        ["Following", "Profit", "On time", "Lead time"],
        (row(name, prospects) for name, prospects in courses.items() if prospects),
    )
    print(outlook.reason)
