"""Decorators that compile functions with Numba, and the array types that compiled code reads.

Numba is imported at the first call of such a function, so a process that calls none never loads the compiler.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from operator import attrgetter
from pathlib import Path
from threading import Lock
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Rows: TypeAlias = Any
"""An array of records. Compiled code reads a field as an attribute: `nodes[3].kind`."""
Row: TypeAlias = Any

NONE = -1
"""An index that points at nothing."""

_unregistered: list[Callable[..., Any]] = []
"""The portable functions of which Numba has not heard yet."""
_loading = Lock()
compile_listeners: list[Callable[[], object]] = []


def cache_folder() -> Path:
    """Where the machine code is kept."""
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("ordertwin"))


@contextmanager
def when_compiling(listener: Callable[[], object]) -> Iterator[None]:
    """Calls `listener` whenever this process needs a function that the cache lacks."""
    compile_listeners.append(listener)
    try:
        yield
    finally:
        compile_listeners.remove(listener)


def record(**fields: type) -> np.dtype[Any]:
    """A NumPy record type with these fields."""
    return np.dtype(list(fields.items()), align=True)


def compiled(function: Function) -> Function:
    """Compiles a function that Python calls. It may allocate, and it releases the GIL."""
    return cast(Function, Deferred(function, is_cached=True, nogil=True))


def shared(function: Function) -> Function:
    """A small function that both Python and compiled code call. It may not allocate."""
    return cast(Function, Deferred(function, is_cached=True, forceinline=True, _nrt=False))


def portable(function: Function) -> Function:
    """Like `shared`, for a function that returns slices of arrays: from Python it runs as plain Python."""
    _unregistered.append(function)
    return function


def inline(function: Function) -> Function:
    """A part of a compiled loop. It may not allocate, which spares counting references to its arrays."""
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, Deferred(function, is_cached=False, **options))


class Deferred:
    """Stands in for Numba's dispatcher of a function, which it makes on first use."""

    def __init__(self, function: Callable[..., Any], *, is_cached: bool, **options: bool) -> None:
        update_wrapper(self, function)
        self._function, self._is_cached, self._options = function, is_cached, options

    def pipeline(self) -> type | None:
        """A compiler pipeline to use in place of Numba's own."""
        return None

    @cached_property
    def dispatcher(self) -> Any:
        with _loading:
            import numba.extending

            from app.core.compile_cache import CompileCache

            while _unregistered:
                numba.extending.register_jitable(forceinline=True, _nrt=False)(_unregistered.pop())
            pipeline = {"pipeline_class": own} if (own := self.pipeline()) else {}
            dispatcher = numba.njit(error_model="numpy", **self._options, **pipeline)(self._function)
            if self._is_cached and not numba.config.DISABLE_JIT:
                CompileCache(dispatcher)
            return dispatcher

    # Properties, so that a call passes through no Python frame, and compiled callers see the dispatcher.
    __call__ = property(attrgetter("dispatcher"))
    _numba_type_ = property(attrgetter("dispatcher._numba_type_"))

    def __reduce__(self) -> str:
        return self._function.__qualname__
