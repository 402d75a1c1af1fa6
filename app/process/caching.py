"""Memoises functions of a model, by the model's identity."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from app.process.model import Model

Result = TypeVar("Result")


class ModelKey:
    """A model as a key, equal by identity: it is immutable, and far too large to hash for every quote."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelKey) and other.model is self.model


def per_model(function: Callable[[Model], Result]) -> Callable[[Model], Result]:
    """`function`, remembering its results for the models that were used last."""
    remembered = lru_cache(maxsize=16)(lambda same: function(same.model))
    return lambda model: remembered(ModelKey(model))
