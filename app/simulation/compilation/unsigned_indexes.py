"""A Numba pass that takes every array index to be non-negative.

Python counts a negative index from the end, so Numba tests each index and loads the array's length. In an
event loop that does little but look things up, that is a large part of all instructions.
"""

from typing import Any

import numba
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.extending import intrinsic

types: Any = numba.types  # its stubs are incomplete


@intrinsic  # type: ignore[untyped-decorator]
def _unsigned(_: Any, index: Any) -> Any:
    """An integer, or a tuple of them, as unsigned. Any other index stays as it is."""
    result = index
    if isinstance(index, types.Integer):
        result = types.uintp
    elif isinstance(index, types.BaseTuple) and all(isinstance(part, types.Integer) for part in index):
        result = types.UniTuple(types.uintp, len(index))
    return result(index), lambda context, builder, _, given: context.cast(builder, given[0], index, result)


@register_pass(mutates_CFG=False, analysis_only=False)
class CastIndexes(FunctionPass):  # type: ignore[misc]
    _name = "cast_indexes"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            statements, block.body = block.body, []
            for statement in statements:
                access = statement.value if isinstance(statement, ir.Assign) else statement
                if isinstance(access, ir.SetItem) or (isinstance(access, ir.Expr) and access.op == "getitem"):
                    at = statement.loc
                    cast, index = (block.scope.redefine(name, at) for name in ("$cast", "$index"))
                    block.append(ir.Assign(ir.Global("_unsigned", _unsigned, at), cast, at))
                    block.append(ir.Assign(ir.Expr.call(cast, [access.index], (), at), index, at))
                    access.index = index
                block.append(statement)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True
