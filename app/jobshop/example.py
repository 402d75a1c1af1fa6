"""The paper's shop. Its machines, job types and queues are the paper's; the floor and all times are ours."""

from importlib.resources import files

from app.jobshop.shop import Shop


def example_shop() -> Shop:
    return Shop.model_validate_json(files("app.examples").joinpath("job-shop.json").read_bytes())
