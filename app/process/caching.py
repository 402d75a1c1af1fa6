"""Memoises functions of a model, by the model's identity."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from app.core.memo import Same
from app.process.model import Model

Result = TypeVar("Result")


class ModelKey(Same[Model]):
    """A model as a key: it is far too large to hash for every quote."""

    @property
    def model(self) -> Model:
        return self.value


def per_model(function: Callable[[Model], Result]) -> Callable[[Model], Result]:
    """`function`, remembering its results for the models that were used last."""
    remembered = lru_cache(maxsize=16)(lambda same: function(same.model))
    return lambda model: remembered(ModelKey(model))
