"""Generated companies whose true lead times are known, and the files that their systems would export."""

import csv
import io
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
from hypothesis import strategies as st

from app.core.fields import DAY

START = datetime(2024, 1, 1, tzinfo=UTC)
STEPS = ("Ordered", "Approved", "Picked", "Packed", "Shipped", "Delivered")
PRECISIONS = ("seconds", "dates", "fixed hours", "nightly", "mixed")
SHAPES = ("event log", "order table", "status history", "row per line")


@dataclass(frozen=True)
class Company:
    waits: tuple[float, ...]
    """The mean days before each step but the first. The last step is always the delivery."""
    spread: float = 0.5
    span: float = 10
    """The length of the history, in mean lead times."""
    orders: int = 150
    rests: bool = True
    """Nothing happens at weekends."""
    seed: int = 0

    @property
    def steps(self):
        return (*STEPS[: len(self.waits)], STEPS[-1])

    @property
    def now(self):
        return START + timedelta(days=int(self.span * sum(self.waits)) + 1)

    def times(self, precision, releases, seed):
        """The days after `START` that the company's system records, by order and step."""
        random, shape = np.random.default_rng(seed), self.spread**-2
        true, recorded = releases, []
        for number, wait in enumerate((0, *self.waits)):
            true = true + random.gamma(shape, wait / shape, len(releases))
            if self.rests:
                true = true + np.choose(true.astype(int) % 7, [0, 0, 0, 0, 0, 2, 1])
            day, jitter = np.floor(true), random.uniform(0, 300, len(true)) / DAY
            is_dated = precision == "dates" or (precision == "mixed" and (number + self.seed) % 2)
            if precision == "fixed hours":
                recorded.append(day + (8 + number) / 24 + jitter)
            elif precision == "nightly" and number >= len(self.waits) - self.seed % 2 and number:
                recorded.append(day + 1 + (120 + number) / 1440)
            else:
                recorded.append(day if is_dated else true)
        return np.column_stack(recorded)

    def history(self, precision):
        """For each order, its steps and their recorded times so far."""
        days = (self.now - START).days
        releases = np.sort(np.random.default_rng(self.seed).uniform(0, days, self.orders))
        return {
            f"SO-{number}": [
                (step, START + timedelta(seconds=round(time * DAY)))
                for step, time in zip(self.steps, times, strict=True)
                if time < days
            ]
            for number, times in enumerate(self.times(precision, releases, self.seed + 1))
            if times[0] < days
        }

    def lead_time(self, precision, released_at, levels):
        """True quantiles in days, as its system would record them, of an order that is released then."""
        release = (released_at - START) / timedelta(days=1)
        releases = np.floor(release) + np.random.default_rng(0).random(4000)
        times = self.times(precision, releases if precision != "seconds" else np.full(4000, release), 0)
        return np.quantile(times[:, -1] - times[:, 0], levels, method="lower")

    def export(self, shape, precision):
        history, text = self.history(precision), io.StringIO()

        def cell(time):
            return f"{time:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00")

        events = [(order, step, cell(time)) for order, own in history.items() for step, time in own]
        if shape == "order table":
            rows = [("Order", *(f"{step} at" for step in self.steps))]
            for order, own in history.items():
                rows.append((order, *(cell(t) for _, t in own), *[""] * (len(self.steps) - len(own))))
        elif shape == "status history":
            before = dict(zip(self.steps, ("", *self.steps), strict=False))
            rows = [("Order", "Old Status", "New Status", "Changed At")]
            rows += [(order, before[step], step, time) for order, step, time in events]
        elif shape == "row per line":
            rows = [("Order", "Line", "Product", "Activity", "User", "Timestamp")]
            rows += [
                (order, line + 1, f"P{line}", step, f"{step} clerk", time)
                for order, step, time in events
                for line in range(1 + int(order[3:]) % 3)
            ]
        else:
            rows = [("Order", "Activity", "User", "Timestamp")]
            rows += [(order, step, f"{step} clerk", time) for order, step, time in events]
        csv.writer(text).writerows(rows)
        return text.getvalue().encode()


companies = st.builds(
    Company,
    waits=st.lists(st.sampled_from([0.1, 0.5, 1, 3, 10, 40]), min_size=1, max_size=5)
    .filter(lambda waits: sum(waits) >= 3)
    .map(tuple),
    spread=st.sampled_from([0.2, 0.5, 1]),
    span=st.sampled_from([2, 4, 15]),
    rests=st.booleans(),
    seed=st.integers(0, 1000),
)
