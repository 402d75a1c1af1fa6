"""Ties a predictor to the model that it was learned for, so that it never overrides a user's edit."""

import hashlib
import json
from typing import Any

from app.process.caching import per_model
from app.process.model import Model
from app.process.predictor import Predictor

_NOT_SIMULATED = {
    "predictor",
    "doubts",
    "load_doubt",
    "presumed_closed",
    "abandoned_after",
    "dormant_after",
    "capacities",
    "stated_capacity",
}
_ABOUT_STOCK = {"needs_stock", "stock_share"}
"""The predictor is stacked with a simulation without stock, where these do nothing."""


@per_model
def digest_of(model: Model) -> str:
    """Defaults are left out, so that a field added in a later release changes no stored model's digest."""
    left_out: dict[str, Any] = dict.fromkeys(_NOT_SIMULATED, True) | {"nodes": {"__all__": _ABOUT_STOCK}}
    parts = model.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def current_predictor(model: Model) -> Predictor | None:
    """None also if the model has been edited since."""
    return model.predictor if model.predictor and model.predictor.learned_for == digest_of(model) else None


def with_digest_renewed(before: Model, after: Model) -> Model:
    """For a change of names alone: `after`, with a predictor that is current if that of `before` was."""
    if not (current_predictor(before) and after.predictor):
        return after
    return after.replace(predictor=after.predictor.model_copy(update={"learned_for": digest_of(after)}))
