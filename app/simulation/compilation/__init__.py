"""The decorators of the kernel and its rules, in which no array is ever indexed by a negative number.

So test an index for `NONE` before using it. With NUMBA_BOUNDSCHECK=1, a negative index raises an IndexError.
None of these functions may allocate, which spares counting references to their arrays.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar, cast

from app.core.compilation import Deferred, Function

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


def inline(function: Function) -> Function:
    """A part of the kernel, which is compiled into each of its callers."""
    return cast(Function, _Part(function, forceinline=True))


def outlined(function: Function) -> Function:
    """A part that is large or seldom runs. It stays a call, which keeps the event loop small."""
    return cast(Function, _Part(function, forceinline=False))


def shared(function: Function) -> Function:
    """An `inline` part that Python calls too."""
    return cast(Function, _Shared(function, inline(function)))


def by_reference(arrays: Arrays) -> Arrays:
    """Compiled code passes the result on as one pointer. It is valid until the calling function returns."""
    return arrays


class _Part(Deferred):
    def __init__(self, function: Callable[..., Any], *, forceinline: bool) -> None:
        wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, is_cached=False, forceinline=forceinline, _nrt=False, **wrappers)

    def pipeline(self) -> type:
        from app.simulation.compilation.pipelines import PartPipeline

        return PartPipeline

    @cached_property
    def _numba_type_(self) -> Any:
        from app.simulation.compilation.pipelines import without_literals

        return without_literals(self.dispatcher)._numba_type_


class _Shared(Deferred):
    """Python calls machine code of its own, and compiled callers get the part."""

    def __init__(self, function: Callable[..., Any], part: Any) -> None:
        super().__init__(function, is_cached=True, _nrt=False, no_cfunc_wrapper=True)
        self._part = part

    @property
    def _numba_type_(self) -> Any:
        return self._part._numba_type_
