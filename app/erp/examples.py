"""Park and van der Aalst's three scenarios on one order-to-cash process, and a model that is wrong.

The conversion rate, the ten days, P-109's share of price changes, the cancelled share and the ranking of
the reasons are theirs. All other figures are ours.
"""

from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any, Literal

from app.core.fields import DAY, HOUR, MINUTE, Document, Seconds
from app.erp.script import Between, Choice, OfOrder, Script, Step
from app.erp.transactions import MasterData, Product
from app.process.model import Model

ExampleName = Literal["low-conversion", "price-changes", "cancellations", "wrong-model"]

PATIENCE = 10 * DAY
REPRICED = {"P-109": 0.79, "P-108": 0.45, **{f"P-10{n}": 0.1 for n in range(5)}}
"""The share of orders in which each product's price is changed by hand."""
CANCELLED = 97 / 562
REASONS = {
    "delivery date too late": 0.5,
    "quantity limit exceeded": 0.3,
    "price too high": 0.15,
    "other": 0.05,
}

_SIZES = {
    "low-conversion": (290, 4.3),
    "price-changes": (4250, 6.2),
    "cancellations": (4540, 5.5),
    "wrong-model": (100, 6.4),
}
"""The commands in all, and on average for one inquiry."""
_INTERARRIVAL = 4 * HOUR

_PRICES = {name: Decimal(400 + 150 * int(name[-1])) for name in sorted(REPRICED)}
_EXTRAS = {"P-200": Decimal("24.90"), "P-201": Decimal("59.00"), "P-202": Decimal("12.50")}
_CUSTOMERS = tuple(map(str, range(1030, 1038)))

_TEAMS = {"sales": ("adams", "baker"), "warehouse": ("clark", "davis"), "accounts": ("evans",)}
_TASKS = {
    "create_inquiry": ("sales", 10),
    "create_quotation": ("sales", 30),
    "place_order": ("sales", 15),
    "change_price": ("sales", 10),
    "cancel_order": ("sales", 5),
    "create_delivery": ("warehouse", 15),
    "pack_items": ("warehouse", 45),
    "create_invoice": ("accounts", 10),
    "clear_invoice": ("accounts", 5),
}
"""Who does each, and the mean minutes that it takes."""
_DELAYS = {"estimating": (0, 3), "deciding": (1, 4), "planning": (0.5, 3), "paying": (5, 30)}
"""From and to, in days."""

_SCRIPT = {
    "create_inquiry": Step(
        objects=("inquiryId",),
        values={
            "customer": OfOrder(order="customer"),
            "materialList": (OfOrder(order="class"), Choice(choice=dict.fromkeys(_EXTRAS, 1))),
            "quantityList": (Between(min=1, max=6), Between(min=1, max=10)),
            "salesOrg": "1000",
        },
    ),
    "create_quotation": Step(objects=("inquiryId", "quotationId")),
    "place_order": Step(objects=("quotationId", "orderId"), values={"docType": "TA"}),
    "change_price": Step(
        objects=("orderId",),
        values={
            "material": OfOrder(order="class"),
            "price": OfOrder(
                order="class", values={name: str(usual - 40) for name, usual in _PRICES.items()}
            ),
        },
    ),
    "cancel_order": Step(objects=("orderId",), values={"reason": Choice(choice=REASONS)}),
    "create_delivery": Step(objects=("orderId", "deliveryId")),
    "pack_items": Step(objects=("deliveryId",)),
    "create_invoice": Step(objects=("deliveryId", "invoiceId")),
    "clear_invoice": Step(objects=("invoiceId", "paymentId")),
}

_SELLING = "start create_inquiry estimating create_quotation accepted? deciding place_order planning"
_FULFILLING = "create_delivery pack_items create_invoice paying clear_invoice end"


class Example(Document):
    model: Model
    script: Script
    master_data: MasterData
    period: Seconds
    max_commands: int


def example(name: ExampleName, max_commands: int | None = None) -> Example:
    """The model, script and master data of a scenario, by default at the size that it has in the paper."""
    builders = {
        "low-conversion": _low_conversion,
        "price-changes": _price_changes,
        "cancellations": _cancellations,
        "wrong-model": _wrong_model,
    }
    usual_size, commands_per_inquiry = _SIZES[name]
    model, commands = builders[name](), max_commands or usual_size
    ample_inquiries = 1.1 * commands / commands_per_inquiry + 40
    products = {
        name: Product(price=price, max_quantity=Decimal(10)) for name, price in (_PRICES | _EXTRAS).items()
    }
    return Example(
        model=model,
        script={task.id: _SCRIPT[task.id] for task in model.tasks},
        master_data=MasterData(customers=_CUSTOMERS, products=products),
        period=ample_inquiries * _INTERARRIVAL,
        max_commands=commands,
    )


def _low_conversion() -> Model:
    """Two answers in three come within ten days, and 70% of those convert: 46.7% of all."""
    too_late = [({"min_age": PATIENCE}, 1.0)]
    edges = _path(f"{_SELLING} {_FULFILLING}") + _path("accepted? end")
    return _model(edges, {("accepted?", "end"): (0.3, too_late)}, _DELAYS | {"estimating": (0, 15)})


def _price_changes() -> Model:
    by_product = [({"class": product}, share) for product, share in REPRICED.items()]
    edges = _path(f"{_SELLING} outdated? {_FULFILLING}") + _path("accepted? end")
    edges += _path("outdated? change_price create_delivery")
    turns = {("accepted?", "end"): (0.2, []), ("outdated?", "change_price"): (0.0, by_product)}
    return _model(edges, turns)


def _cancellations() -> Model:
    edges = _path(f"{_SELLING} withdrawn? {_FULFILLING}") + _path("accepted? end")
    edges += _path("withdrawn? cancel_order end")
    return _model(edges, {("accepted?", "end"): (0.2, []), ("withdrawn?", "cancel_order"): (CANCELLED, [])})


def _wrong_model() -> Model:
    """Half of the deliveries go unpacked, and every price is changed after the invoice."""
    fulfilling = "create_delivery hurried? pack_items create_invoice change_price paying clear_invoice end"
    edges = _path(f"{_SELLING} {fulfilling}") + _path("accepted? end") + _path("hurried? create_invoice")
    return _model(edges, {("accepted?", "end"): (0.2, []), ("hurried?", "create_invoice"): (0.5, [])})


_Turn = tuple[float, list[tuple[Any, float]]]
"""The chance of leaving the main path at a gateway, and the conditions under which it differs."""


def _path(nodes: str) -> list[tuple[str, str]]:
    return list(pairwise(nodes.split()))


def _model(
    edges: list[tuple[str, str]],
    turns: Mapping[tuple[str, str], _Turn],
    delays: Mapping[str, tuple[float, float]] = _DELAYS,
) -> Model:
    return Model.model_validate(
        {
            "nodes": [_node(name, delays) for name in dict.fromkeys(end for edge in edges for end in edge)],
            "edges": [{"from": edge[0], "to": edge[1], **_chances(edge, turns)} for edge in edges],
            "agents": [{"id": person} for team in _TEAMS.values() for person in team],
            "arrivals": {
                "interarrival": {"type": "exponential", "mean": _INTERARRIVAL},
                "classes": dict.fromkeys(_PRICES, 1),
                "customers": dict.fromkeys(_CUSTOMERS, 1),
            },
        }
    )


def _node(name: str, delays: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    if name in _TASKS:
        team, minutes = _TASKS[name]
        duration = {"type": "normal", "mean": minutes * MINUTE, "std": minutes * MINUTE / 4}
        return {"id": name, "type": "task", "agents": _TEAMS[team], "duration": duration}
    if name in delays:
        least, most = delays[name]
        return {
            "id": name,
            "type": "delay",
            "duration": {"type": "uniform", "min": least * DAY, "max": most * DAY},
        }
    return {"id": name, "type": "exclusive" if name.endswith("?") else name}


def _chances(edge: tuple[str, str], turns: Mapping[tuple[str, str], _Turn]) -> dict[str, Any]:
    for turn, (usually, exceptions) in turns.items():
        if turn[0] == edge[0]:
            chances = [p if turn == edge else 1 - p for p in (usually, *(p for _, p in exceptions))]
            overrides = [
                {"when": when, "probability": p} for (when, _), p in zip(exceptions, chances[1:], strict=True)
            ]
            return {"probability": chances[0], "overrides": overrides}
    return {}
