"""Decorators that compile functions with Numba, and the array types that compiled code reads."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from app.core.compile_cache import CompileCache

Function = TypeVar("Function", bound=Callable[..., Any])

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Rows: TypeAlias = Any
"""An array of records. Compiled code reads a field as an attribute: `nodes[3].kind`."""
Row: TypeAlias = Any

NONE = -1
"""An index that points at nothing."""


def record(**fields: type) -> np.dtype[Any]:
    """A NumPy record type with these fields."""
    return np.dtype(list(fields.items()), align=True)


def compiled(function: Function) -> Function:
    """Compiles a function that Python calls. It may allocate, and it releases the GIL."""
    return _cached(function, nogil=True)


def shared(function: Function) -> Function:
    """A small function that both Python and compiled code call. It may not allocate."""
    return _cached(function, forceinline=True, _nrt=False)


def portable(function: Function) -> Function:
    """Like `shared`, for a function that returns slices of arrays: from Python it runs as plain Python."""
    return cast(Function, register_jitable(forceinline=True, _nrt=False)(function))


def inline(function: Function) -> Function:
    """A part of a compiled loop. It may not allocate, which spares counting references to its arrays."""
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _cached(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        CompileCache(dispatcher)
    return cast(Function, dispatcher)
