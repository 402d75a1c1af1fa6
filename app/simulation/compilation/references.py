"""Teaches Numba `by_reference`.

Numba passes a named tuple of arrays by value, as seven words for each array: hundreds a call in the kernel.
"""

from typing import Any

import numba
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model, type_callable

from app.core.random_numbers import key_of
from app.simulation.compilation import by_reference

types: Any = numba.types  # its stubs are incomplete


class Reference(types.Type):  # type: ignore[misc]
    """A pointer to a named tuple, whose fields read as the tuple's own do."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # The tuple's own name spells out every record, and would go into the symbol of each function.
        super().__init__(f"Reference({target.instance_class.__name__}, {key_of(str(target))})")

    @property
    def key(self) -> Any:
        return self.target


@register_model(Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@type_callable(by_reference)  # type: ignore[untyped-decorator]
def _type_of_reference(_: Any) -> Any:
    return lambda arrays: Reference(arrays)


@lower_builtin(by_reference, types.BaseNamedTuple)  # type: ignore[untyped-decorator]
def _store_on_stack(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return cgutils.alloca_once_value(builder, given[0])


@infer_getattr
class _TypeOfField(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return dict(zip(reference.target.fields, reference.target.types, strict=True)).get(name)


@lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _load_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name)))
