"""The paper's shop. Its machines, job types and queues are the paper's; the floor and all times are ours."""

from importlib.resources import files

from app.jobshop.shop import Shop


def example_text() -> str:
    return files("app.examples").joinpath("job-shop.json").read_text(encoding="utf-8")


def example_shop() -> Shop:
    return Shop.model_validate_json(example_text())
