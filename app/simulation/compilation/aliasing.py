"""Type-based alias analysis, as a C compiler has it: a write to one field of a record changes no other field.

Numba tells LLVM nothing of the kind, so after each write the code would read every pointer and field again.
Flags alone are still read again, as another thread sets one to stop the kernel.
"""

from typing import Any

import numba
from numba.core import ir
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from app.simulation.compilation.references import Reference

types: Any = numba.types  # its stubs are incomplete


class _TaggingLower(Lower):  # type: ignore[misc]
    def lower_inst(self, statement: Any) -> None:
        block, first = self.builder.block, len(self.builder.block.instructions)
        super().lower_inst(statement)
        if path := self._memory_of(statement):
            for instruction in block.instructions[first:]:
                if instruction.opname in ("load", "store") and not _is_variable(instruction.operands[-1]):
                    instruction.set_metadata("tbaa", self._tag(path))

    def _memory_of(self, statement: Any) -> tuple[object, ...]:
        """What the statement reads or writes, from the whole to the part. Empty if it could be anything."""
        if isinstance(statement, ir.SetAttr):
            return self.typeof(statement.target.name), statement.attr
        if isinstance(statement, ir.SetItem):
            return (self.typeof(statement.target.name).dtype,)
        read = statement.value if isinstance(statement, ir.Assign) else None
        if isinstance(read, ir.Expr) and read.op in ("getattr", "getitem"):
            owner = self.typeof(read.value.name)
            if isinstance(owner, Reference):
                return (owner,)
            if isinstance(owner, types.Array) and read.op == "getitem":
                return (owner.dtype,)
            if isinstance(owner, types.Record) and owner.typeof(read.attr) != types.boolean:
                return owner, read.attr
        return ()

    def _tag(self, path: tuple[object, ...]) -> Any:
        node, offset = self.module.add_metadata(["kernel"]), self.context.get_constant(types.int64, 0)
        for part in path:
            node = self.module.add_metadata([str(part), node, offset])
        return self.module.add_metadata([node, node, offset])


def _is_variable(pointer: Any) -> bool:
    return getattr(pointer, "opname", None) == "alloca"


@register_pass(mutates_CFG=True, analysis_only=False)
class LoweringWithAliasTags(NativeLowering):  # type: ignore[misc]
    _name = "lowering_with_alias_tags"
    lowering_class = _TaggingLower
