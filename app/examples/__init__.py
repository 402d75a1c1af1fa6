"""Sample models that ship with the product."""

from importlib.resources import files

from app.process.model import Model
from app.process.snapshot import Snapshot


def example_model(name: str) -> Model:
    """`order-to-cash`, `three-stage` or `coffee-shop`."""
    return Model.model_validate_json(files(__name__).joinpath(f"{name}.json").read_bytes())


def example_snapshot(name: str) -> Snapshot:
    return Snapshot.model_validate_json(files(__name__).joinpath(f"{name}-snapshot.json").read_bytes())
