"""A plain simulation of an office that is open from 8 to 16 on weekdays. Times are its working hours."""

from datetime import UTC, datetime, timedelta
from heapq import heappop, heappush

import numpy as np
import polars as pl

from app.process.log import EVENT_SCHEMA, ORDER_SCHEMA, Log

MONDAY = datetime(2025, 1, 6, tzinfo=UTC)
WEEKS, PER_HOUR = 16, 2.5
NOW = MONDAY + timedelta(weeks=WEEKS)
PER_WEEK = 40 * PER_HOUR


class Office:
    def __init__(self, seed=0):
        self.random = np.random.default_rng(seed)
        self.releases = np.sort(self.random.uniform(0, 40 * WEEKS, int(PER_WEEK * WEEKS)))
        self.rows = [(order, "receive", None, time, time) for order, time in enumerate(self.releases)]

    def draw(self, mean, cv=0.5):
        return self.random.gamma(cv**-2, mean * cv**2, len(self.releases))

    def serve(self, ready, tasks, people=3, *, breaks=0.0, own_queues=False):
        """One team does `tasks`, a mean duration by name, in turn. After each, it may take a break."""
        names, free, ends = list(tasks), np.zeros(people), np.zeros(len(ready))
        work, waiting = (
            [self.draw(mean) for mean in tasks.values()],
            sorted((t, n, 0) for n, t in enumerate(ready)),
        )
        while waiting:
            time, order, step = heappop(waiting)
            person = self.random.integers(people) if own_queues else free.argmin()
            start = max(time, free[person])
            ends[order] = start + work[step][order]
            free[person] = ends[order] + self.random.exponential(breaks)
            self.rows.append((order, names[step], f"{names[0]} {person}", start, ends[order]))
            if step + 1 < len(names):
                heappush(waiting, (ends[order], order, step + 1))
        return ends

    def serve_between_chores(self, task, hours, share, people=3):
        """Chores of about an hour come up at random, take that `share` of each day, and go before orders."""
        free, due, work = np.zeros(people), np.zeros(people), self.draw(hours)
        for order, time in enumerate(self.releases):
            for person in range(people):
                while due[person] <= max(free[person], time):
                    free[person] = max(free[person], due[person]) + self.random.exponential()
                    due[person] += self.random.exponential(1 / share)
            person = free.argmin()
            start = max(time, free[person])
            free[person] = start + work[order]
            self.rows.append((order, task, f"{task} {person}", start, free[person]))

    def after_real_hours(self, times, hours):
        """The first working time once so many hours have passed, nights and weekends included."""
        days, hour = np.divmod(times, 8)
        weeks, later = np.divmod(days // 5 * 168 + days % 5 * 24 + hour + hours, 168)
        return weeks * 40 + np.minimum(later // 24 * 8 + np.minimum(later % 24, 8), 40)

    def stamp(self, activity, times):
        self.rows += [
            (n, activity, f"{activity} {n * 7 % 11 % 3}", time, time) for n, time in enumerate(times)
        ]
        return times

    def log(self, *, starts=False, names=True, dates=False):
        def instant(hours):
            days, hour = divmod(hours, 8)
            return MONDAY + timedelta(weeks=days // 5, days=days % 5, hours=0 if dates else 8 + hour)

        rows = [
            (
                str(order),
                activity,
                who if names else None,
                instant(start) if starts else None,
                instant(end),
                None,
            )
            for order, activity, who, start, end in self.rows
        ]
        return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), pl.DataFrame(schema=ORDER_SCHEMA)).until(
            NOW
        )
