"""A content-addressed cache of Numba's machine code.

Numba's own cache watches only the file that defines a function, but machine code also holds every function
that it calls and every constant that it reads, from any module. Here the key is a digest of all of those.
So an entry is never stale, and it outlives a reinstall or an edit to a comment.
"""

import fcntl
import inspect
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from enum import EnumMeta
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any
from uuid import uuid4

import numba
import numpy as np
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

from app.core.compilation import Deferred, cache_folder, compile_listeners


class CompileCache:
    """Takes the place of a dispatcher's cache, through Numba's private interface."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._compile = dispatcher, dispatcher.compile
        dispatcher._cache, dispatcher.compile = self, self._compile_under_lock
        self.cache_path = cache_folder()
        self._file = cache(self._find_file)

    def _compile_under_lock(self, signature: Any) -> Any:
        """While one process compiles a function, the others that need it wait and then load it."""
        with global_compiler_lock, ExitStack() as locks:
            if signature not in self._dispatcher.overloads and not self._file(signature).exists():
                for listener in compile_listeners:
                    listener()
                with suppress(OSError):  # a folder without writing or locks only costs time
                    self.cache_path.mkdir(parents=True, exist_ok=True)
                    lock = self._file(signature).with_suffix(".lock")
                    fcntl.flock(locks.enter_context(lock.open("wb")), fcntl.LOCK_EX)
                    locks.callback(lock.unlink, missing_ok=True)
            return self._compile(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            payload = pickle.loads(self._file(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return CompileResult._rebuild(context, *payload)

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            raise TypeError(f"{self._dispatcher} holds an address of this process, so it cannot be cached")
        file = self._file(signature)
        draft = file.with_suffix(f".{uuid4().hex}")
        with suppress(OSError):
            draft.write_bytes(dumps(result._reduce()))
            draft.replace(file)

    def _find_file(self, signature: Any) -> Path:
        function, codegen = self._dispatcher.py_func, self._dispatcher.targetctx.codegen()
        tools = (sys.version_info[:2], numba.__version__, np.__version__, codegen.magic_tuple())
        checks = ["boundscheck"] if os.environ.get("NUMBA_BOUNDSCHECK", "0") != "0" else []
        code = _contents(self._dispatcher, function.__module__.partition(".")[0], set())
        digest = sha256("\n".join([repr(tools), *checks, *_layout(signature), *code]).encode()).hexdigest()
        return self.cache_path / f"{function.__name__}-{digest[:32]}.nbc"


def _layout(signature: Any) -> Iterator[str]:
    """Argument types. Numba's name for a named tuple leaves out the order of its fields."""
    for kind in signature:
        yield str(kind)
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield f"{kind.instance_class.__module__} {kind.fields}"
        if isinstance(kind, numba.types.BaseTuple):
            yield from _layout(kind.types)


def _contents(value: Any, package: str, seen: set[int]) -> Iterator[str]:
    """All that compiled code can take from `value`. Other packages' functions count by name."""
    if isinstance(value, Deferred):
        value = value._numba_type_.dispatcher  # as compiled callers see it
    if isinstance(value, Dispatcher):
        yield repr(sorted(value.targetoptions.items()))
        if (pipeline := value._compiler.pipeline_class) is not Compiler:  # type: ignore[attr-defined]
            yield _digest_of_package(pipeline)
        value = value.py_func
    if isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__} {getattr(value, '_fields', '')}"
    if isinstance(value, FunctionType):
        if value.__module__.partition(".")[0] == package and id(value) not in seen:
            seen.add(id(value))
            for part in _parts(value, package):
                yield from _contents(part, package, seen)
    elif isinstance(value, EnumMeta):
        yield repr(value.__members__)
    elif isinstance(value, type):
        yield repr(getattr(value, "_field_defaults", ""))
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for member in value:
            yield from _contents(member, package, seen)
    else:
        yield repr(sorted(value, key=repr) if isinstance(value, frozenset) else value)


@cache
def _digest_of_package(pipeline: type) -> str:
    files = sorted(Path(inspect.getfile(pipeline)).parent.glob("*.py"))
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _parts(function: FunctionType, package: str) -> Iterator[Any]:
    """A function's bytecode, and the value of each constant, default and outer name that it may read."""
    yield function.__defaults__
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for code in _with_nested(function.__code__):
        yield code.co_code, code.co_names, code.co_varnames
        constants = code.co_consts[1:] if function.__doc__ and code is function.__code__ else code.co_consts
        yield tuple(constant for constant in constants if not isinstance(constant, CodeType))
        yield from _named_in(function.__globals__, code.co_names, package)


def _named_in(namespace: dict[str, Any], names: tuple[str, ...], package: str) -> Iterator[Any]:
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
            continue
        yield value.__name__
        if value.__name__.partition(".")[0] == package:  # as in `tables.DONE`
            rest = tuple(name for name in names if namespace.get(name) is not value)
            yield from _named_in(vars(value), rest, package)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
