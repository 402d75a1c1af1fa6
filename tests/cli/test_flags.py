from pathlib import Path
from typing import Annotated, Literal

import pytest
import typer

from app.cli.flags import with_flags
from app.core.errors import InvalidInput
from app.core.fields import Document, Seconds
from app.process.orders import OrderTerms


class Request(Document):
    log: Annotated[Path | None, typer.Argument()] = None
    horizon: Seconds = 60
    levels: tuple[float, ...] = (0.5,)
    solver: Literal["auto", "search"] = "auto"
    order: OrderTerms | None = None
    strict: bool = False
    warm: bool = True


def parsed(*arguments):
    seen = []

    def command(request: Request, loud: bool = False) -> None:
        seen.append((request, loud))

    application = typer.Typer()
    application.command()(with_flags(command))
    application([str(argument) for argument in arguments], standalone_mode=False)
    return seen[0]


def test_without_flags_the_request_has_its_defaults():
    assert parsed() == (Request(), False)


def test_every_field_is_a_flag():
    flags = "a.csv --horizon PT2H --levels 0.1,0.9 --solver search --strict --no-warm --loud"
    fields = {"horizon": 7200, "levels": (0.1, 0.9), "solver": "search", "strict": True, "warm": False}
    assert parsed(*flags.split()) == (Request(log="a.csv", **fields), True)


def test_an_object_is_json_or_a_file(tmp_path):
    file = tmp_path / "order.json"
    file.write_text('{"class": "rush"}', encoding="utf-8-sig")
    for value in ('{"class": "rush"}', file):
        assert parsed("--order", value)[0].order.order_class == "rush"


@pytest.mark.parametrize(("flag", "value"), [("--horizon", "soon"), ("--order", "{"), ("--solver", "x")])
def test_a_bad_value_names_its_flag(flag, value):
    with pytest.raises(InvalidInput, match=flag):
        parsed(flag, value)
