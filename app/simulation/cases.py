"""Which of a subject's cases holds for a visit, and its value for the order."""

from math import exp

from app.core.compilation import NONE, Row
from app.simulation.compilation import inline, outlined
from app.simulation.tables import Tables, Visit
from app.simulation.variation import feature


@inline
def case_for(tables: Tables, subject: int, order: Row, visit: Visit) -> Row:
    index = tables.first_case[subject, order.profile]
    return (
        tables.cases[index]
        if tables.cases[index].always_holds
        else _first_to_hold(tables, index, order, visit)
    )


@outlined
def _first_to_hold(tables: Tables, index: int, order: Row, visit: Visit) -> Row:
    while True:
        case = tables.cases[index]
        if (
            (case.after == NONE or case.after == visit.after)
            and (case.agent == NONE or case.agent == visit.last_agent)
            and visit.number >= case.min_visit
            and visit.joined_at - order.released_at >= case.min_age
            and order.passed & case.passed == case.passed
            and (case.condition == NONE or feature(tables.features, order, case.condition) == case.parts)
        ):
            return case
        index += 1


@inline
def time_for_units(tables: Tables, case: Row, order: Row) -> float:
    return case.per_unit * (1 + feature(tables.features, order, case.units))


@inline
def value_of(tables: Tables, case: Row, order: Row) -> float:
    """The case's mean duration for this order, or the weight of its edge."""
    if case.effects == NONE and case.units == NONE:
        return case.value
    return _varied_value(tables, case, order)


@outlined
def _varied_value(tables: Tables, case: Row, order: Row) -> float:
    return (case.value + time_for_units(tables, case, order)) * exp(
        feature(tables.features, order, case.effects)
    )
