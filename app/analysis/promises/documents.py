"""The request and the result of a quote."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from app.analysis.desk.breakdown import Breakdown
from app.analysis.promises.standing import DateChance, EndangeredPromise
from app.analysis.promises.stock_check import StockCheck
from app.analysis.question import Answer, Level, Levels, ReplicationCount
from app.analysis.sampling.samples import Sampling, SimulationMethod
from app.analysis.scenarios.builder import WhatIf
from app.core.fields import Document, Instant
from app.process.deadlines import Deadline
from app.process.orders import OrderTerms

_Cost = Annotated[float, Field(ge=1e-6, le=1e9)]


class PromiseCosts(Document):
    late_day: _Cost
    """What each day costs by which the order is later than promised."""
    promised_day: _Cost
    """What each day of promised lead time costs, as in sales lost to a longer promise."""

    @property
    def best_confidence(self) -> float:
        """One more day promised costs `promised_day`, and saves `late_day` times the chance of being late."""
        return 1 - self.promised_day / self.late_day

    @model_validator(mode="after")
    def _lateness_matters(self) -> Self:
        if self.late_day <= self.promised_day:
            raise ValueError("a late day must cost more than a promised one, or the best promise is today")
        return self


class QuoteSettings(WhatIf):
    confidence: Level = 0.9
    replications: ReplicationCount = 1000
    quantiles: Levels = (0.1, 0.5, 0.9)
    method: SimulationMethod = "auto"
    """`exact` simulates every order in every replication. `fast` simulates far fewer, where the dates stay
    the same within Monte Carlo error. `auto` is `fast` for a learned model, and exact for a drawn one."""
    costs: PromiseCosts | None = None
    """Takes the place of `confidence`, which becomes the one with the least expected cost."""
    round_up: bool = False
    """Promise the end of a working day."""
    requested_at: Deadline | None = None
    """A date to get the chance of. A date alone means the end of that day."""

    @property
    def level(self) -> float:
        """The confidence to promise with."""
        return self.costs.best_confidence if self.costs else self.confidence

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.replications, self.method, max(self.level, *self.quantiles))


class QuoteRequest(QuoteSettings):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"order": {"id": "SO-2001", "profit": 1200}, "confidence": 0.9}]}
    )

    order: OrderTerms = OrderTerms()
    """What it leaves out is drawn like any arrival's. The id of an open order asks about that order."""
    explain: bool = True
    """Add the `breakdown`."""
    expedite: Literal["never", "compare", "adopt"] | None = None
    """`compare`, the default with `requested_at`, adds what going first would give. `adopt` does it."""
    record: bool = True
    """A twin keeps the promise of an order that has an `id`, and scores it. False only looks."""
    commit: bool = False
    """A twin opens the order at once, so that it takes capacity and the next quote comes after it."""
    expires_at: Deadline | None = None
    """When the commit ends, unless the ERP has reported the order by then. By default never."""

    @model_validator(mode="before")
    @classmethod
    def _expiry_may_stand_in_the_order(cls, fields: Any) -> Any:
        if not (isinstance(fields, dict) and isinstance(order := fields.get("order"), dict)):
            return fields
        terms = {name: value for name, value in order.items() if name != "expires_at"}
        return fields if terms == order else {"expires_at": order["expires_at"]} | fields | {"order": terms}

    @model_validator(mode="after")
    def _acts_on_what_is_real(self) -> Self:
        if (self.commit or self.expedite == "adopt") and (self.changes or self.policy or not self.record):
            raise ValueError("commit and expedite 'adopt' go with no changes, no policy, and record true")
        if self.expires_at and not self.commit:
            raise ValueError("expires_at ends a commit, so it needs commit")
        return self


class LeadTime(Document):
    """Seconds from release to delivery. A quantile is null if it falls among unfinished replications."""

    mean: float
    """Only a lower bound if replications are unfinished, since they count as ending at the horizon. For an
    order with no date, it says no more than where the simulation stopped."""
    std: float
    quantiles: tuple[float | None, ...]


class Promise(Document):
    promise_at: Instant | None
    promise_on: date | None = None
    """The promised day, if the twin knows dates alone. `promise_at` is then the end of that day."""
    lead_time_seconds: LeadTime


class HistoryPromise(Promise):
    orders: int
    """How many finished orders it rests on."""


class Expediting(Promise):
    """The promise if the order goes first in every queue."""

    requested: DateChance | None
    saves_seconds: float
    """Of the mean lead time."""
    endangered: tuple[EndangeredPromise, ...]
    """The standing promises that would pay for it."""


class Quote(Promise, Answer):
    order_id: str | None
    released_at: Instant
    confidence: float
    on_time_probability: float | None
    """Null unless the order has a due date."""
    replications: int
    unfinished: int
    """Replications that reached the horizon first. They count as later than any other."""
    approximate: bool = False
    """The other orders were simulated in fewer replications than this one: see the request's `method`."""
    raw: Promise
    """As simulated, before the model's predictor or calibration."""
    history: HistoryPromise | None
    """The same promise from past lead times alone. Null while no order has finished."""
    doubts: tuple[str, ...] = ()
    """Why the date may be wrong. The warnings begin with these."""
    order_status: Literal["new", "open", "on_hold", "cancelled", "finished", "closed"] | None = None
    """What the twin took the order for. `new`: it knows no such id. Null in results of the first release."""
    completed_at: Instant | None = None
    """When a finished order was delivered. `promise_at` then repeats it."""
    lost_probability: float | None = None
    """That the customer gives up first. Null unless the order has a `lost_at`."""
    requested: DateChance | None = None
    """The chance of `requested_at`."""
    first_promise: DateChance | None = None
    """The chance of the date that the order was first promised, if it was before this quote."""
    latest_promise: DateChance | None = None
    breakdown: Breakdown | None = None
    """Null in a batch, for a finished order, and without `explain`."""
    stock: StockCheck | None = None
    """Null unless the twin has stock, and the order has lines that it has yet to take."""
    expediting: Expediting | None = None
    expedited: bool = False
    committed: bool = False
    """This quote committed the order."""
    expires_at: Instant | None = None
    endangered: tuple[EndangeredPromise, ...] = ()
    """The standing promises that committing or expediting the order has put at risk."""
