"""Finds what the modules of a package declare, so that adding one needs no edit to a list."""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")


def modules_of(package: str) -> list[ModuleType]:
    names = sorted(module.name for module in iter_modules(import_module(package).__path__))
    return [import_module(f"{package}.{name}") for name in names if not name.startswith("_")]


def declared_in(package: str, kind: type[T]) -> list[T]:
    """The module-level instances of `kind`, each once."""
    values = (value for module in modules_of(package) for value in vars(module).values())
    return list({id(value): value for value in values if isinstance(value, kind)}.values())
