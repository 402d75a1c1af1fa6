"""The decorators of the kernel and its rules, in which no array is ever indexed by a negative number.

So test an index for `NONE` before using it. With NUMBA_BOUNDSCHECK=1, a negative index raises an IndexError.
"""

from app.core import compilation
from app.core.compilation import Function, unsigned


def inline(function: Function) -> Function:
    return unsigned(compilation.inline(function))


def shared(function: Function) -> Function:
    return unsigned(compilation.shared(function))
