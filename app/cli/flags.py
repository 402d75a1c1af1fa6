"""Turns the fields of a request into flags, so that a command takes exactly what its route takes."""

import json
from collections.abc import Callable, Iterator
from functools import wraps
from inspect import Parameter, Signature, isclass, signature
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from typer.models import ArgumentInfo

from app.core.errors import InvalidInput


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Each parameter whose type is a pydantic model becomes a flag for each of the model's fields.

    A list is given with commas, and an object as JSON or as the path of a JSON file. A field that is
    annotated with `typer.Argument()` is positional. Models that share a field's name share the flag.
    """
    parameters = signature(command).parameters.values()
    documents = {p.name: p.annotation for p in parameters if _is_document(p.annotation)}
    plain = {p.name: p.replace(kind=Parameter.KEYWORD_ONLY) for p in parameters if p.name not in documents}
    flags = {name: _flag(kind, name) for kind in documents.values() for name in kind.model_fields}

    @wraps(command)
    def run(**given: Any) -> None:
        built = {name: _built(kind, given) for name, kind in documents.items()}
        command(**built, **{name: given[name] for name in plain})

    offered = flags | plain
    run.__signature__ = Signature(list(offered.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: parameter.annotation for name, parameter in offered.items()}
    return run


def _is_document(kind: Any) -> bool:
    return get_origin(kind) is None and isclass(kind) and issubclass(kind, BaseModel)


def _is_list(kind: Any) -> bool:
    return get_origin(kind) in (tuple, list)


def _alternatives(kind: Any) -> Iterator[Any]:
    if get_origin(kind) is Annotated:
        yield from _alternatives(get_args(kind)[0])
    elif get_origin(kind) in (Union, UnionType):
        for member in get_args(kind):
            yield from _alternatives(member)
    elif kind is not NoneType:
        yield kind


def _takes_json(kind: Any) -> bool:
    return any(
        _is_document(one) or get_origin(one) is dict or (_is_list(one) and _takes_json(get_args(one)[0]))
        for one in _alternatives(kind)
    )


def _placeholder(field: FieldInfo) -> str:
    kind = next(_alternatives(field.annotation))
    if _takes_json(field.annotation):
        return "JSON"
    if get_origin(kind) is Literal:
        return "|".join(map(str, get_args(kind)))
    return "A,B,..." if _is_list(kind) else {int: "N", float: "NUMBER", Path: "FILE"}.get(kind, "TEXT")


def _flag_name(name: str, field: FieldInfo) -> str:
    return (field.alias or name).replace("_", "-")


def _flag(document: type[BaseModel], name: str) -> Parameter:
    field = document.model_fields[name]
    owner = next(base for base in document.__mro__ if name in vars(base).get("__annotations__", {}))
    is_switch = next(_alternatives(field.annotation)) is bool
    flag = _flag_name(name, field)
    texts: dict[str, Any] = {"help": field.description, "show_default": _shown_default(field)}
    if any(isinstance(mark, ArgumentInfo) for mark in field.metadata):
        form = typer.Argument(metavar=flag.upper(), **texts)
    else:
        texts["rich_help_panel"] = "Reading the file" if owner.__module__.startswith("app.formats") else None
        names = f"--{flag}/--no-{flag}" if is_switch and field.default is not False else f"--{flag}"
        form = typer.Option(names, metavar=None if is_switch else _placeholder(field), **texts)
    annotation = Annotated[bool | None, form] if is_switch else Annotated[str | None, form]
    default = Parameter.empty if field.is_required() else None
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _shown_default(field: FieldInfo) -> str | bool:
    values = field.default if isinstance(field.default, tuple) else (field.default,)
    return all(type(value) in (int, float, str) for value in values) and ",".join(map(str, values))


def _built(document: type[BaseModel], given: dict[str, Any]) -> BaseModel:
    fields = document.model_fields
    values = {
        field.alias or name: _value(_flag_name(name, field), field, given[name])
        for name, field in fields.items()
        if given[name] is not None
    }
    try:
        return document.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        name, *inside = map(str, fault["loc"] or ["options"])
        where = " ".join([f"--{name.replace('_', '-')}", ".".join(inside)]).strip() if fault["loc"] else name
        raise InvalidInput(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from None


def _value(flag: str, field: FieldInfo, text: Any) -> Any:
    kinds = list(_alternatives(field.annotation))
    if _takes_json(field.annotation):
        is_inline = text.lstrip().startswith(("{", "["))
        if is_inline or all(map(_takes_json, kinds)):
            try:
                return json.loads(text if is_inline else Path(text).read_bytes())
            except ValueError as error:
                raise InvalidInput(f"--{flag}: not JSON ({error})") from None
    return [part.strip() for part in text.split(",")] if all(map(_is_list, kinds)) else text
