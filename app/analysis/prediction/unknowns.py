"""Warns of what a quote says about an order that the model has never seen."""

from collections.abc import Iterator
from difflib import get_close_matches

from app.analysis.prediction.digest import current_predictor
from app.analysis.prediction.features import facts_of, labels_in
from app.process.caching import per_model
from app.process.features import number_of
from app.process.model import Model
from app.process.orders import OrderTerms

_MOST_WARNINGS = 5
_PREFIX = "attributes."


def unknown_terms(model: Model, order: OrderTerms) -> list[str]:
    """A warning for each attribute of no known name, and for each new value of a label that matters."""
    if not (order.attributes or order.lines or order.customer or order.segment or order.order_class):
        return []
    found = [*_names(model, order), *_values(model, order)]
    more = len(found) - _MOST_WARNINGS
    return [*found[:_MOST_WARNINGS], *([f"{more:,} more terms are unknown."] if more > 0 else [])]


@per_model
def _known_names(model: Model) -> frozenset[str]:
    learned = model.predictor.features if model.predictor else ()
    return model.attribute_names.union(
        (name.removeprefix(_PREFIX) for name in learned if name.startswith(_PREFIX)),
        model.arrivals.attribute_names if model.arrivals else (),
    )


@per_model
def _known_values(model: Model) -> dict[str, frozenset[str] | None]:
    """For each feature that matters, its labels; None if it is a number."""
    if not (predictor := current_predictor(model)):
        return {}
    direct = predictor.new_orders.direct
    numbers = dict.fromkeys(effect.feature for effect in direct.effects if effect.knots)
    return {name: frozenset(labels) for name, labels in direct.labels.items()} | numbers


def _names(model: Model, order: OrderTerms) -> Iterator[str]:
    known = _known_names(model)
    # A drawn model that reads no attribute has nothing that they could be a misspelling of.
    for name in sorted((order.attributes or {}).keys() - known) if known or model.predictor else ():
        by_case = {other.lower(): other for other in sorted(known)}
        close = get_close_matches(name.lower(), by_case, n=1)
        hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
        yield f"The model knows no attribute {name!r}, so it has no effect.{hint}"


def _values(model: Model, order: OrderTerms) -> Iterator[str]:
    known = _known_values(model)
    # A due date counts as the time until it, which is always a number, and so is never unknown.
    for feature, value in facts_of(order.model_copy(update={"due_at": None}), 0).items() if known else ():
        name, labels = feature.removeprefix(_PREFIX), known.get(feature)
        if labels is not None:
            for label in [label for label in labels_in(value) if label not in labels][:1]:
                yield f"The model has not seen {label!r} as {name}, so it counts as an average one."
        elif feature in known and not isinstance(value, tuple) and number_of(value) != number_of(value):
            yield f"{name} has been a number so far, so {value!r} counts as unknown."
