"""How functions are compiled with Numba, and how their flat data is declared."""

import os
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from inspect import getfile
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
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


def record(**fields: type) -> np.dtype[Any]:
    return np.dtype(list(fields.items()), align=True)


def compiled(function: Function) -> Function:
    """An entry from Python. It may allocate, and it releases the interpreter's lock."""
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
    # Numba notices a change to a function's own file only, so the cache folder is named after every
    # file that may have been compiled into it.
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("ordertwin"))
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / _digest(Path(getfile(function))))
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", **options)(function))
    finally:
        numba.config.CACHE_DIR = before


@cache
def _digest(file: Path) -> str:
    process = Path(__file__).parent
    package = process.parent / file.relative_to(process.parent).parts[0]
    sources = (path.read_bytes() for path in sorted({*process.glob("*.py"), *package.rglob("*.py")}))
    marks = (b"@compiled", b"@shared", b"@inline", b"= record(")
    return sha256(b"".join(text for text in sources if any(mark in text for mark in marks))).hexdigest()[:16]
