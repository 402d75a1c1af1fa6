"""Says which steps of a twin's model need stock."""

from typing import Annotated

from pydantic import Field

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.discovery.estimation.stock_waits import MOST_SHORT, short_share, with_stock_steps
from app.process.graph import Delay
from app.process.stock.allocation import delays_before_stock, stock_tasks
from app.services.backend import Backend
from app.services.history.events import log_until
from app.services.stock.positions import past_positions
from app.services.twins.models import load_model, require_model, save_model
from app.services.twins.twins import require_twin
from app.store.history.stock import position_dates
from app.store.twins.models import newest_version
from app.store.twins.twins import lock_twin


class StockSteps(Document):
    tasks: tuple[Name, ...]
    """The tasks, by id or name, that cannot start until the order's lines are covered."""
    short_share: Annotated[float, Field(ge=0, le=MOST_SHORT)] | None = None
    """The share of past orders that waited for stock in the delay before those tasks. By default a learned
    model estimates it from past stock positions."""


class StockStepsSet(StockSteps):
    model_version: int
    warnings: tuple[str, ...] = ()


def put_steps(backend: Backend, twin_name: str, steps: StockSteps) -> StockStepsSet:
    """Stores the current model with these steps as a new version, unless it has them already."""
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        current = load_model(backend.engine, twin, require_model(twin))
        version = newest_version(db, twin.id)
        if version is None:
            raise InvalidInput("the twin has just been deleted")
        model, share = with_stock_steps(current, steps.tasks, steps.short_share), steps.short_share
        delays, until = delays_before_stock(model), version.learned_until
        if share is None and delays and until and position_dates(db, twin.id, until):
            share = short_share(model, log_until(db, twin, until), past_positions(db, twin, until))
            model = with_stock_steps(model, steps.tasks, share)
        if model.nodes != current.nodes:
            version = save_model(db, twin, model, version.origin, until)
    share = max((n.stock_share for n in model.nodes if isinstance(n, Delay)), default=0) or share
    warnings = []
    if share is None and delays and until:
        warnings.append(
            f"The learned delay {min(delays)!r} may hold past waits for stock. It runs alongside an "
            "order's own wait, so none counts twice, but orders in stock may be promised later than need be. "
            "State `short_share`, or discover again once there are some weeks of stock positions."
        )
    return StockStepsSet(
        tasks=sorted(stock_tasks(model)), short_share=share, model_version=version.version, warnings=warnings
    )
